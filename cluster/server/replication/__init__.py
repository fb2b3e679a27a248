"""What a replica does with its peers."""
