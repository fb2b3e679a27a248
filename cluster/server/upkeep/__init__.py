"""What a replica does by itself, in short slices: trim, expire, collect and scrub."""
