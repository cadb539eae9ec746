"""Seeded trials of the verifier: liars, honest networks, and the coverage of its bounds."""
