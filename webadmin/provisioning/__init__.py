"""Installing and running servers over SSH."""
