"""The transport between laptops, file servers and the control plane."""
