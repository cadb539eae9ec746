"""Checks that follow the data, from the wire to the peers. None of them changes anything."""
