"""Choosing the default method's settings from the data."""
