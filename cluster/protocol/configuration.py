"""The intended cluster: the control plane pushes it, and servers tell laptops their part."""

from cluster.volume.acl import Acl
from cluster.volume.objects import Value


class ServerAddress(Value, frozen=True):
    name: str
    addresses: tuple[str, ...]


class VolumeLocation(Value, frozen=True):
    id: int
    name: str
    vsg: tuple[str, ...]
    """Server names, the preferred one first."""
    quota_bytes: int = 0
    """0 means none."""
    blocks_conflicts: bool = False
    """An object in conflict shows as a dangling symlink until it is repaired."""


class VolumeSettings(Value, frozen=True):
    location: VolumeLocation
    founding_acl: Acl
    """The root's first ACL. Every replica starts from it, so it never changes."""
    history_days: int = 30
    founders: tuple[str, ...] = ()
    """The VSG when the volume was made. Any other member starts as a copy to be filled."""
    awaits_restore: bool = False
    """No member starts empty: each waits for `IMPORT`, or for a peer that has had it."""


class Account(Value, frozen=True):
    """A user who may connect."""

    name: str
    groups: tuple[str, ...] = ()


class Configuration(Value, frozen=True):
    number: int
    """Rises with each change. A server never goes back to a lower one."""
    root_volume: int
    servers: tuple[ServerAddress, ...]
    volumes: tuple[VolumeSettings, ...]
    accounts: tuple[Account, ...]
    revoked_serials: tuple[int, ...] = ()
    deleted_volumes: tuple[int, ...] = ()
    """A server deletes a volume only when told to, never because it is not mentioned."""


class Atlas(Value, frozen=True):
    """What one laptop needs of the configuration."""

    number: int
    root_volume: int
    servers: tuple[ServerAddress, ...]
    volumes: tuple[VolumeLocation, ...]
    groups: tuple[str, ...]


def atlas_for(configuration: Configuration, user: str) -> Atlas:
    return Atlas(
        configuration.number,
        configuration.root_volume,
        configuration.servers,
        tuple(volume.location for volume in configuration.volumes),
        next((account.groups for account in configuration.accounts if account.name == user), ()),
    )
