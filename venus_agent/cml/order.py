"""Which records must go before which. One that waits holds up only those that depend on it."""

from collections.abc import Callable, Iterable, Iterator

from cluster.volume.records import Create, Remove, Rename, SetAcl
from venus_agent.cml.log import Pending


class Blockade:
    """The records passed over so far, in one pass through the log."""

    def __init__(self) -> None:
        self._rows: set[bytes] = set()
        self._foundations: set[bytes] = set()
        self._occupied: set[bytes] = set()

    def add(self, pending: Pending) -> None:
        self._rows.update(pending.rows)
        self._occupied.update(pending.directories)
        if pending.kind in (Create, SetAcl):
            self._foundations.update(pending.rows)

    def stops(self, pending: Pending) -> bool:
        return (
            not self._rows.isdisjoint(pending.rows)
            or not self._foundations.isdisjoint(pending.directories)
            or (_may_end_directory(pending) and not self._occupied.isdisjoint(pending.rows))
        )


def sendable(log: Iterable[Pending], is_ready: Callable[[Pending], bool]) -> Iterator[Pending]:
    blockade = Blockade()
    for pending in log:
        if is_ready(pending) and not blockade.stops(pending):
            yield pending
        else:
            blockade.add(pending)


def with_dependents(log: Iterable[Pending], chosen: Callable[[Pending], bool]) -> list[Pending]:
    everything = list(log)
    free = set(sendable(everything, lambda pending: not chosen(pending)))
    return [pending for pending in everything if pending not in free]


def with_prerequisites(log: Iterable[Pending], chosen: Callable[[Pending], bool]) -> list[Pending]:
    rows: set[bytes] = set()
    directories: set[bytes] = set()
    ended: set[bytes] = set()
    needed = []
    for pending in reversed(list(log)):
        if (
            chosen(pending)
            or not rows.isdisjoint(pending.rows)
            or (pending.kind in (Create, SetAcl) and not directories.isdisjoint(pending.rows))
            or not ended.isdisjoint(pending.directories)
        ):
            needed.append(pending)
            rows.update(pending.rows)
            directories.update(pending.directories)
            if _may_end_directory(pending):
                ended.update(pending.rows)
    return needed[::-1]


def _may_end_directory(pending: Pending) -> bool:
    return pending.kind is Remove or (pending.kind is Rename and pending.displaces)
