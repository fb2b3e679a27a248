"""What a replica does for laptops and for the control plane."""
