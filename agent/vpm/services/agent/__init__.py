"""The agent: its settings, its loop over interfaces or files, and its metrics."""
