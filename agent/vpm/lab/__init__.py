"""Namespaces, traffic, liars and baselines, for the demo, evaluation, benchmarks and tests."""
