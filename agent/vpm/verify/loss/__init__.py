"""Counts in, loss out."""
