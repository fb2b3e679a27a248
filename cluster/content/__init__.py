"""File content as chunks: cutting, naming, compressing and storing them."""
