"""What Venus keeps on the laptop's disk."""
