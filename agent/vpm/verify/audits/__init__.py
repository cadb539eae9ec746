"""One file for each kind of lie."""
