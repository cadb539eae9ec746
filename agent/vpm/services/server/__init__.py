"""The server that peers collect from."""
