"""Loaded models, held requests and downloads."""
