"""The client modify log: changes that the servers do not safely have yet."""
