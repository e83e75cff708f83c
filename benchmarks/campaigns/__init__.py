"""Simulated campaigns and honest crowds, against the search for campaigns."""
