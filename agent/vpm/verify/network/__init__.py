"""Who is joined to whom, on whose word, and when each HOP was observing."""
