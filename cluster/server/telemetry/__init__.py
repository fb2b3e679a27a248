"""What a server counts of itself, and the reports that it holds for the control plane."""
