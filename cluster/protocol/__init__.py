"""The messages between Venus, Vice and the control plane."""
