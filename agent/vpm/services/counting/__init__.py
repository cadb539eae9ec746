"""Counts each domain's packets and loss from growing stores, for the agent and the collector."""
