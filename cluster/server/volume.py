"""The parts that serve one volume, wired together."""

from collections.abc import Callable
from contextlib import suppress

from cluster.host import Host
from cluster.protocol.caching import Probed
from cluster.protocol.control import ReplicaState, ReplicaStatus
from cluster.server.certification.batches import Batches
from cluster.server.certification.desk import Desk
from cluster.server.charter import Charter
from cluster.server.replication import vectors
from cluster.server.replication.donor import Donor
from cluster.server.replication.lifecycle import Lifecycle
from cluster.server.replication.peers import Peers
from cluster.server.replication.replicator import Replicator
from cluster.server.replication.supply import Supply
from cluster.server.serving.admission import Admission
from cluster.server.serving.backup import Backup
from cluster.server.serving.callbacks import Callbacks
from cluster.server.serving.changes import ChangeLists
from cluster.server.serving.content import ContentService
from cluster.server.serving.listings import Listings
from cluster.server.settings import Settings
from cluster.server.storage.replica import Replica
from cluster.server.storage.space import refusing_when_full
from cluster.server.tasks import Task, Tasks
from cluster.server.upkeep.schedule import Upkeep
from cluster.volume import keys
from rpc2 import Refused


class Volume:
    def __init__(
        self,
        charter: Charter,
        replica: Replica,
        peers: Peers,
        host: Host,
        settings: Settings,
        on_failure: Callable[[BaseException], None],
    ) -> None:
        self.charter = charter
        self.replica = replica
        self.is_closed = False
        self.tasks = tasks = Tasks(on_failure)
        supply = Supply(charter, replica.chunks, peers)
        self.replicator = replicator = Replicator(charter, replica, peers, supply, tasks, settings)
        self.donor = Donor(charter, replica, settings)
        self.callbacks = Callbacks(charter.id, replica, tasks, settings.watched_directories)
        self.changes = ChangeLists(replica, self.callbacks)
        self.listings = Listings(replica, self.callbacks)
        self.content = ContentService(replica, supply, host, settings)
        self.admission = Admission(
            charter, replica, replicator, self.callbacks, self.changes, host, settings
        )
        self.desk = Desk(charter, replica, replicator, peers, supply, host, settings)
        self.batches = Batches(self.admission, self.desk, replica.chunks)
        self.backup = Backup(charter, replica, settings)
        self.upkeep = Upkeep(charter, replica, replicator, self.admission, supply, host, settings)
        self.lifecycle = Lifecycle(charter, replica, replicator, peers, supply, settings)

    @property
    def is_serving(self) -> bool:
        return self.replica.is_whole and self.charter.is_member

    def start(self, on_left: Callable[[], None]) -> None:
        name = self.charter.name
        self.tasks.spawn(self.lifecycle.run(on_left), f"fill {name}")
        self.tasks.spawn(self.upkeep.keep_trimming(), f"trim {name}")
        self.tasks.spawn(self.upkeep.keep_tidying(), f"tidy {name}")
        self.on_charter_change()
        # At once, so that a new volume serves as soon as its configuration is acknowledged.
        with suppress(Refused), refusing_when_full():
            self.lifecycle.found_if_new()

    def on_charter_change(self) -> None:
        self.replicator.configure()
        if not self.is_serving:
            self.callbacks.break_all()

    def probed(self) -> Probed:
        used_bytes, free_bytes = self.replica.state.used_bytes(), self.replica.space.free_bytes()
        if quota_bytes := self.charter.volume.location.quota_bytes:
            free_bytes = min(free_bytes, max(0, quota_bytes - used_bytes))
        return Probed(self.replica.position.stamp, used_bytes, free_bytes)

    def close(self) -> list[Task]:
        """Returns the tasks that it cancelled. None of them touches the replica again."""
        self.is_closed = True
        cancelled = self.tasks.cancel()
        self.replica.close()
        return cancelled


def status_of(charter: Charter, replica: Replica) -> ReplicaStatus:
    state = ReplicaState.SERVING if replica.is_whole else ReplicaState.FILLING
    return ReplicaStatus(
        charter.id,
        state if charter.is_member else ReplicaState.LEAVING,
        replica.header.digest.hex(),
        vectors.by_server(replica.header.vector),
        replica.state.used_bytes(),
        replica.chunks.store.stored_bytes,
        replica.rows.count(keys.CONFLICT),
        vectors.log_length(replica.header.vector),
    )
