"""What laptops, file servers and the control plane share, and the file server itself."""
