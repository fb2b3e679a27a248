"""Vice, the file server. docs/replication.md explains how its replicas stay in agreement."""

from cluster.server.settings import Settings
from cluster.server.vice import Vice

__all__ = ["Settings", "Vice"]
