"""Receipts, notices and evidence between domains. See docs/reference/store-format.md."""
