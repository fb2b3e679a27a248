"""Filling a replica from a repository."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice

from cluster.protocol.control import CONFIGURE, IMPORT, Import, ReplicaState
from cluster.volume.objects import Content
from cluster.volume.state import content_held
from rpc2 import LinkDown
from webadmin.backups.repository.repository import Manifest, Repository, Row
from webadmin.inventory.calls import call_each, connect
from webadmin.inventory.configuration import publish
from webadmin.inventory.models import Server, Volume
from webadmin.inventory.polling import poll_servers
from webadmin.jobs.models import Level
from webadmin.jobs.run import JobFailure, Run
from webadmin.maintenance.replicas import CHUNKS_PER_CALL, Replica

_PAUSE_S = 0.2
_PEERS_PATIENCE_S = 60
_BYTES_PER_IMPORT = 512 * 1024


def supply(
    run: Run, repository: Repository, replica: Replica, contents: Iterable[tuple[Content, bool]]
) -> None:
    def read(chunk: bytes) -> tuple[bytes, bytes]:
        run.pulse()
        return chunk, repository.packs.get(chunk)[0]

    chunks = (chunk for held in contents for chunk in repository.chunks_of(*held))
    while batch := list(dict.fromkeys(islice(chunks, CHUNKS_PER_CALL))):
        replica.upload(map(read, repository.packs.in_stored_order(replica.lacking(batch))))


def survey(volume: Volume) -> dict[Server, ReplicaState]:
    """Sends the configuration, and gives the state of each member that then has a replica."""
    call_each(Server.objects.enrolled(), CONFIGURE, publish())
    statuses = poll_servers(Server.objects.enrolled().filter(seats__vsg=volume.vsg_id))
    states = {s: r.state for s in statuses for r in statuses[s].replicas if r.volume == volume.pk}
    return {server: states[server] for server in volume.vsg.members if server in states}


def fill(
    run: Run,
    repository: Repository,
    manifest: Manifest,
    volume: Volume,
    adapt: Callable[[Row], Row] = lambda row: row,
) -> None:
    """Makes a volume that awaits a restore exactly what the backup says, fids and all."""
    pages = repository.pages(manifest)
    if not (states := survey(volume)):
        raise JobFailure(f"No server of the VSG {volume.vsg} answers: bring one back.")
    if ReplicaState.SERVING not in states.values():
        with _blank_replica(volume, next(iter(states))) as replica:
            replica.call(IMPORT, Import(volume.pk, first=True))
            for done, rows in _gathered(map(repository.page, pages)):
                supply(run, repository, replica, (content_held(*row) for row in rows))
                replica.call(IMPORT, Import(volume.pk, tuple(map(adapt, rows))))
                run.progress(done, len(pages) + 1, volume.name)
            replica.call(IMPORT, Import(volume.pk, last=True))
        run.log(f"{replica.server} has verified {volume}, and serves it.")
    # With no founders, a member that was away cannot take the volume for a new one.
    volume.awaits_restore, volume.founders = False, []
    volume.save(update_fields=["awaits_restore", "founders"])


def await_members(run: Run, volume: Volume) -> None:
    deadline_s = time.monotonic() + _PEERS_PATIENCE_S
    while late := [s.name for s, state in survey(volume).items() if state != ReplicaState.SERVING]:
        if time.monotonic() > deadline_s:
            run.log(f"{volume} is still being copied to {', '.join(late)}.", Level.WARNING)
            return
        run.check()
        time.sleep(_PAUSE_S)


def _gathered(pages: Iterable[list[Row]]) -> Iterator[tuple[int, list[Row]]]:
    """Rows enough for one call, and how many pages they bring the count to."""
    rows: list[Row] = []
    size_bytes = count = 0
    for count, page in enumerate(pages, 1):
        rows += page
        size_bytes += sum(len(key) + len(value) for key, value in page)
        if size_bytes >= _BYTES_PER_IMPORT:
            yield count, rows
            rows, size_bytes = [], 0
    yield count, rows


@contextmanager
def _blank_replica(volume: Volume, server: Server) -> Iterator[Replica]:
    with ExitStack() as stack:
        try:
            session = stack.enter_context(connect(server))
        except LinkDown as error:
            raise JobFailure(f"Lost {server} ({error}): retry when it is back.") from None
        yield Replica(volume, server, session)
