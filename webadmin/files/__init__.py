"""What is inside volumes: reading and changing it as the control plane, within a user's rights."""
