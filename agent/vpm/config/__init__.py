"""SLA files, topology files and times, as people write them."""
