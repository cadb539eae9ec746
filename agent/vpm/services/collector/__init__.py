"""The collector: pulls receipts, verifies them and sends notices."""
