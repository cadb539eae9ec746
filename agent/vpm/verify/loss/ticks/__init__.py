"""The balance at ticks: what entered in a period, less what left of it, for all paths at once."""
