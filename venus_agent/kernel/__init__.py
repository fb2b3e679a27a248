"""The Linux FUSE front end: it drives a `vfs.FileSystem` with the kernel's requests."""

from venus_agent.kernel.mounting import MountError, missing_fuse, unmount_folder
from venus_agent.kernel.session import Session, mount

__all__ = ["MountError", "Session", "missing_fuse", "mount", "unmount_folder"]
