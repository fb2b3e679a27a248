"""Vice, the file server."""
