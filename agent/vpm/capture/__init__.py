"""Sources of records: the kernel or a capture file, and the prefix tables they use."""
