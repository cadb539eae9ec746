"""Reruns section 7 of the paper through the agent's pipeline and the verifier."""
