"""Samples in, distributions with bounds out."""
