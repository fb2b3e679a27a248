"""Backups of volumes and of the control plane, and the ways back from them."""
