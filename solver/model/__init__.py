"""The fitted model, and the questions put to it."""
