"""Everything that talks to the servers."""
