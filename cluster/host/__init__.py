"""The seams through which Venus and Vice reach the machine, so that a simulator can drive them."""

from cluster.host.disk import Disk, File, LocalDisk
from cluster.host.machine import Host

__all__ = ["Disk", "File", "Host", "LocalDisk"]
