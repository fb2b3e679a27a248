"""The Linux FUSE front end."""
