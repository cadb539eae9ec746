"""Inconsistencies, standings and SLA terms, from the loss, the delay and the audits."""
