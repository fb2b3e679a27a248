"""What the configuration says about one server's copy of one volume."""

from dataclasses import dataclass

from cluster.protocol.configuration import VolumeSettings


@dataclass
class Charter:
    """Shared by the parts of a volume, and changed in place by each new configuration."""

    server: str
    volume: VolumeSettings
    configuration_number: int

    @property
    def id(self) -> int:
        return self.volume.location.id

    @property
    def name(self) -> str:
        return self.volume.location.name

    @property
    def vsg(self) -> tuple[str, ...]:
        return self.volume.location.vsg

    @property
    def is_member(self) -> bool:
        return self.server in self.vsg

    @property
    def other_members(self) -> list[str]:
        return [name for name in self.vsg if name != self.server]

    @property
    def may_found(self) -> bool:
        return self.is_member and self.server in self.volume.founders and not self.awaits_restore

    @property
    def awaits_restore(self) -> bool:
        return self.volume.awaits_restore
