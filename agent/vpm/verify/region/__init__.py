"""Streams the receipts of a domain or a link, however many HOPs it has, through the balance."""
