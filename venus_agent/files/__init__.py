"""File operations, as programs know them, on top of the cache and the log."""
