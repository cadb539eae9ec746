"""One HOP's batches as arrays, and what a partial disclosure speaks for."""
