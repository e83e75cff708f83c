"""What is minimised, and on which cells."""
