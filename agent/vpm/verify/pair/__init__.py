"""Streams two HOPs' receipts through the loss, delay and audit steps."""
