"""The iterations that lower an objective, and the run that follows them."""
