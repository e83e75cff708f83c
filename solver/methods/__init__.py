"""The methods that a caller can name, each a recipe over `solver.optimize`."""
