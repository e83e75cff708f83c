"""The published methods, each as its paper defines it, and the starts that make them work."""
