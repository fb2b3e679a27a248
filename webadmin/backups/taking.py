"""Backing up a volume: the rows of a snapshot, and the chunks that the target lacks."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from cluster.commands import humane_size, plural
from cluster.content import index
from cluster.content.chunking import MAX_CHUNK_BYTES
from cluster.content.compression import DamagedChunk, unpack
from cluster.protocol.caching import RESOLVE, OfVolume
from cluster.protocol.control import EXPORT_ROWS, ExportRows
from cluster.volume import keys
from cluster.volume.objects import Kind, Snapshot
from cluster.volume.state import content_held, decode_entry, decode_object
from webadmin.backups.models import cluster_id
from webadmin.backups.repository.packs import Packs
from webadmin.backups.repository.repository import FORMAT_VERSION, Manifest, Repository, Row
from webadmin.inventory.models import Volume
from webadmin.jobs.models import UNFINISHED, Job
from webadmin.jobs.run import Interrupted, JobFailure, Run
from webadmin.maintenance.replicas import CHUNKS_PER_CALL, Replica, open_replica
from webadmin.maintenance.snapshots import FOR_BACKUP

MAX_TRIES = 5
_BYTES_PER_CALL = 16 * 1024 * 1024


class _SnapshotChanged(Exception):
    """Resolution has put an entry before the snapshot, so rows read so far may not fit the rest."""


@dataclass
class _Tally:
    files: int = 0
    size_bytes: int = 0
    conflicts: int = 0

    def count(self, key: bytes, value: bytes) -> None:
        if key[:1] == keys.OBJECT and (obj := decode_object(value)).kind is Kind.FILE:
            self.files += 1
            self.size_bytes += obj.content.size
        elif key[:1] == keys.ENTRY and decode_entry(value).conflict:
            self.conflicts += 1


def back_up(run: Run, repository: Repository, volume: Volume, id: str) -> Manifest:
    name = f"{FOR_BACKUP}{run.job.pk}"
    with open_replica(volume) as replica:
        replica.call(RESOLVE, OfVolume(volume.pk))
        replica.drop_snapshots(_abandoned(replica))
        if run.job.attempt > 1:  # an earlier attempt's may be days old
            replica.drop_snapshots([name])
        replica.take_snapshot(name)
        try:
            manifest = _copy_steady(run, repository, replica, name, id)
            run.check()
            repository.commit(manifest)
        except Interrupted:
            raise
        except BaseException:
            _drop(replica, name)
            raise
        _drop(replica, name)
    run.log(
        f"Backed up {volume} from {replica.server}: {plural(manifest.files, 'file')}, "
        f"{humane_size(manifest.size_bytes)}. Wrote {humane_size(manifest.bytes_written)}."
    )
    return manifest


def _drop(replica: Replica, name: str) -> None:
    with suppress(JobFailure):  # if the server is lost, the next backup drops it
        replica.drop_snapshots([name])
        replica.await_peers()


def _abandoned(replica: Replica) -> list[str]:
    names = [s.name for s in replica.snapshots() if s.name.startswith(FOR_BACKUP)]
    jobs = Job.objects.filter(state__in=UNFINISHED).values_list("pk", flat=True)
    in_use = {f"{FOR_BACKUP}{pk}" for pk in jobs}
    return [name for name in names if name not in in_use]


def _copy_steady(
    run: Run, repository: Repository, replica: Replica, name: str, id: str
) -> Manifest:
    before_bytes = repository.packs.bytes_written
    for _ in range(MAX_TRIES):
        copy = _Copy(run, repository.packs, replica, name)
        try:
            rows = repository.write_rows(copy.rows())
        except _SnapshotChanged:
            run.log(f"Resolution changed the snapshot of {replica.volume}. Starting again.")
            continue
        repository.packs.flush()
        return Manifest(
            FORMAT_VERSION,
            id,
            cluster_id(),
            datetime.fromtimestamp(copy.snapshot.time_ns / 1e9, UTC),
            replica.volume.pk,
            replica.volume.name,
            rows,
            copy.tally.files,
            copy.tally.size_bytes,
            copy.tally.conflicts,
            repository.packs.bytes_written - before_bytes,
        )
    raise JobFailure(f"Resolution keeps changing {replica.volume}: retry once it is in step.")


class _Copy:
    def __init__(self, run: Run, packs: Packs, replica: Replica, name: str) -> None:
        self.tally = _Tally()
        self._run = run
        self._packs = packs
        self._replica = replica
        self._name = name
        self.snapshot = self._snapshot()
        self._total_bytes = replica.used_bytes()
        self._copied_bytes = 0

    def rows(self) -> Iterator[Row]:
        """Each comes only once its content is in the packs."""
        after = b""
        while True:
            request = ExportRows(self._replica.volume.pk, self._name, after)
            page = self._replica.call(EXPORT_ROWS, request)
            if page.seal != self.snapshot.seal:
                raise _SnapshotChanged
            held = [content_held(*row) for row in page.rows]
            for is_sure in (True, False):
                roots = (index.root_of(c) for c, sure in held if c.size and sure is is_sure)
                self._copy(list(roots), is_sure)
            for after, value in page.rows:
                self.tally.count(after, value)
                yield after, value
            if not page.more:
                return
            self._report()

    def _snapshot(self) -> Snapshot:
        for snapshot in self._replica.snapshots():
            if snapshot.name == self._name:
                return snapshot
        raise JobFailure(f"Somebody dropped the snapshot {self._name}: retry.")

    def _copy(self, waiting: list[index.Extent], is_sure: bool) -> None:
        """Nodes are read even if the target has them: it may have lost a chunk beneath one."""
        met: set[tuple[bytes, int]] = set()
        while waiting:
            batch: dict[bytes, index.Extent] = {}
            size_bytes = 0
            while waiting and len(batch) < CHUNKS_PER_CALL and size_bytes < _BYTES_PER_CALL:
                extent = waiting.pop()
                if extent.depth and (extent.chunk, extent.depth) not in met:
                    met.add((extent.chunk, extent.depth))
                    batch[extent.chunk] = extent
                elif not self._packs.has(extent.chunk):
                    batch.setdefault(extent.chunk, extent)
                size_bytes += min(extent.size, MAX_CHUNK_BYTES) if extent.chunk in batch else 0
                self._copied_bytes += 0 if extent.depth else extent.size
            waiting += self._fetch(batch, is_sure)
            self._report()

    def _fetch(self, batch: dict[bytes, index.Extent], is_sure: bool) -> list[index.Extent]:
        """Returns what lies beneath the nodes among them."""
        found = self._replica.download(list(batch)) if batch else {}
        beneath: list[index.Extent] = []
        for chunk, extent in reversed(batch.items()):
            if packed := found.get(chunk):
                self._packs.put(chunk, packed)
                if extent.depth:
                    with suppress(*() if is_sure else (DamagedChunk,)):
                        beneath += reversed(index.children(extent, unpack(packed, MAX_CHUNK_BYTES)))
            elif is_sure:
                if self._snapshot().seal != self.snapshot.seal:
                    raise _SnapshotChanged
                volume = self._replica.volume
                raise JobFailure(f"No server in reach has all the content of {volume}: scrub it.")
        return beneath

    def _report(self) -> None:
        total_bytes = max(self._total_bytes, self._copied_bytes) + 1
        self._run.progress(self._copied_bytes, total_bytes, self._replica.volume.name)
