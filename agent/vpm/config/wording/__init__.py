"""The words of an SLA line: what each says, and the terms that they make together."""
