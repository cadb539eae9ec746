"""Findings as a terminal table, JSON, CSV, Parquet or one HTML page.

Two rules hold in every form. A figure is always shown with its standing, so that one which no
neighbour bears out never reads as verified. Text that came from a peer stays text.
"""
