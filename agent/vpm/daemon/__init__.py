"""The running agent: settings, wiring, metrics and signals."""
