"""Taking snapshots, and dropping the automatic ones when their time is up."""

import time
from collections.abc import Sequence

import msgspec

from cluster.volume.objects import Snapshot
from webadmin.inventory.models import Volume
from webadmin.jobs.run import Run
from webadmin.maintenance.replicas import open_replica

AUTOMATIC = "auto-"
BEFORE_RESTORE = "before-restore-"
FOR_BACKUP = "for-backup-"
RESERVED_PREFIXES = (AUTOMATIC, BEFORE_RESTORE, FOR_BACKUP)

_BEFORE_RESTORE_KEPT_NS = 30 * 86400 * 10**9


class Taken(msgspec.Struct):
    volume: str
    snapshot: str
    dropped: list[str]


def take(run: Run, volume: Volume, name: str, keep: int) -> Taken:
    """With `keep`, only that many automatic snapshots stay. Those named by people always do."""
    with open_replica(volume) as replica:
        replica.take_snapshot(name)
        dropped = _due(replica.snapshots(), keep) if keep else []
        replica.drop_snapshots(dropped)
        replica.await_peers()
    run.log(f"{volume} has the snapshot {name}.")
    if dropped:
        run.log(f"Dropped {', '.join(dropped)}.")
    return Taken(volume.name, name, dropped)


def _due(snapshots: Sequence[Snapshot], keep: int) -> list[str]:
    automatic = [s.name for s in snapshots if s.name.startswith(AUTOMATIC)]
    cutoff_ns = time.time_ns() - _BEFORE_RESTORE_KEPT_NS
    old = (s.name for s in snapshots if s.name.startswith(BEFORE_RESTORE) and s.time_ns < cutoff_ns)
    return [*automatic[:-keep], *old]
