"""Calls that only the control plane may make. It may also make every call that a laptop can."""

from enum import StrEnum
from types import NoneType

from cluster.protocol.configuration import Configuration
from cluster.volume.objects import Value
from rpc2 import Procedure

CONFIGURE = Procedure(40, "configure", Configuration, int)
"""Gives the number of the configuration that the server now keeps, which may be higher."""

GET_CONFIGURATION = Procedure(41, "get_configuration", NoneType, tuple[Configuration, ...])
"""Empty if the server has none."""


class ReplicaState(StrEnum):
    SERVING = "serving"
    FILLING = "filling"
    LEAVING = "leaving"
    """No longer in the VSG, and kept until the members have all that it has."""


class ReplicaStatus(Value, frozen=True):
    volume: int
    state: ReplicaState
    digest: str
    vector: tuple[tuple[str, int], ...]
    """How many entries of each server it has."""
    used_bytes: int
    stored_bytes: int
    conflicts: int
    log_entries: int


class ClientStatus(Value, frozen=True):
    device: str
    user: str


class ServerStatus(Value, frozen=True):
    name: str
    release: str
    configuration_number: int
    disk_total_bytes: int
    disk_free_bytes: int
    replicas: tuple[ReplicaStatus, ...]
    clients: tuple[ClientStatus, ...]
    peers: tuple[str, ...]
    """The servers to which it is connected."""


STATUS = Procedure(42, "status", NoneType, ServerStatus)
