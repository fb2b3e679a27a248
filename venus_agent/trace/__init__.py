"""Traces of file operations: recording, replaying and measuring them."""
