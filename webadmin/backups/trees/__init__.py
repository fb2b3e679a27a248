"""Whole trees of files: read from a backup or a tar, and written to a volume or a tar."""
