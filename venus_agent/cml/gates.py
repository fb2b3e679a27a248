"""What a pending transaction keeps the reintegrator from sending."""

from typing import NamedTuple, Protocol


class Logged(Protocol):
    position: int
    rows: tuple[bytes, ...]
    directories: tuple[bytes, ...]


class Gate(NamedTuple):
    """Holds the transaction's own records, and later ones that would change what it read."""

    after: int
    through: int
    """Its records have the positions above `after`, up to this one."""
    rows: frozenset[bytes]
    listed: frozenset[bytes]
    inherited: frozenset[int]
    """Earlier positions, whose records it has taken over from a cancelled transaction."""

    def owns(self, pending: Logged) -> bool:
        return self.after < pending.position <= self.through or pending.position in self.inherited

    def builds_on(self, pending: Logged) -> bool:
        return pending.position <= self.after and not self.owns(pending) and self._has_read(pending)

    def holds(self, pending: Logged) -> bool:
        return self.owns(pending) or (pending.position > self.after and self._has_read(pending))

    def _has_read(self, pending: Logged) -> bool:
        return not (
            self.rows.isdisjoint(pending.rows) and self.listed.isdisjoint(pending.directories)
        )
