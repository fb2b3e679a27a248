"""Carrying out a plan. Whatever can fail is tried before the volume is changed at all."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing

import msgspec
from msgspec import msgpack

from cluster.commands import humane_size, plural
from cluster.volume.objects import Content, Object
from cluster.volume.records import TreeRecord, new_content
from webadmin.backups.repository.errors import BackupError
from webadmin.backups.repository.scratch import ScratchRows
from webadmin.backups.trees.planning import Planner
from webadmin.backups.trees.tree import Path, Tree
from webadmin.jobs.models import Level
from webadmin.jobs.run import Run
from webadmin.maintenance.replicas import Replica
from webadmin.maintenance.snapshots import BEFORE_RESTORE

Supply = Callable[[Iterable[tuple[Content, bool]]], None]
"""Makes sure that the replica has this content."""

_decode = msgpack.Decoder(TreeRecord).decode


class Planting(msgspec.Struct, frozen=True):
    top: Object
    only: Path = ()
    removes_extra: bool = False
    keeps_snapshot: bool = True


def plant(run: Run, replica: Replica, tree: Tree, planting: Planting, supply: Supply | None) -> int:
    """Returns how many changes it took."""
    planner = Planner(replica, tree, planting.removes_extra, lambda t: run.log(t, Level.WARNING))
    total = 0
    with closing(ScratchRows()) as plan:
        for total, record in enumerate(planner.plan(planting.top, planting.only), 1):
            plan.put(total.to_bytes(8), msgpack.encode(record))
            run.progress(0, total, "comparing")

        def records(note: str) -> Iterator[TreeRecord]:
            for number, (_, encoded) in enumerate(plan.scan(b"")):
                run.progress(number, total, note)
                yield _decode(encoded)

        _require_quota(replica, planner.growth_bytes)
        if supply:
            supply((new_content(record), True) for record in records("sending content"))
        run.check()
        if total and planting.keeps_snapshot:
            replica.take_snapshot(name := f"{BEFORE_RESTORE}{run.job.pk}")
            run.log(f"The snapshot {name} keeps {replica.volume} as it was.")
        replica.send(records("changing the volume"))
    replica.await_peers()
    run.log(f"Made {plural(total, 'change')} to {replica.volume}.")
    return total


def _require_quota(replica: Replica, growth_bytes: int) -> None:
    volume = replica.volume
    excess_bytes = replica.used_bytes() + growth_bytes - volume.quota_bytes
    if volume.quota_bytes and growth_bytes > 0 and excess_bytes > 0:
        raise BackupError(
            f"{volume} would pass its quota by {humane_size(excess_bytes)}: raise it."
        )
