"""Records in, receipts out. No I/O and no clock."""
