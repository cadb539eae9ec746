"""Receipts, notices and evidence between domains. docs/store-format.md specifies the wire."""
