"""What the laptop itself holds of one volume. All of it works without a network."""

from cluster.host import Host
from cluster.volume import keys
from cluster.volume.ids import Fid
from cluster.volume.records import Origin, new_content
from venus_agent.cache.conflicts import Conflicts, Listener
from venus_agent.cache.doubts import Doubts
from venus_agent.cache.outdated import OutdatedCopies
from venus_agent.cache.stamps import Stamps
from venus_agent.cache.store import Cache
from venus_agent.cache.tree import CachedTree, Observer
from venus_agent.cml.log import ModifyLog
from venus_agent.cml.recorder import Recorder


class LocalVolume:
    def __init__(
        self,
        volume: int,
        host: Host,
        origin: Origin,
        cache: Cache,
        observer: Observer,
        conflict_listeners: list[Listener],
    ) -> None:
        database = cache.database
        self.id = volume
        self.cache = cache
        self.tree = CachedTree(database, volume, observer)
        self.doubts = Doubts(database, volume)
        self.stamps = Stamps(database, volume)
        self.conflicts = Conflicts(database, volume, conflict_listeners)
        self.outdated = OutdatedCopies(database, volume, cache.contents)
        self.log = ModifyLog(database, volume)
        self.recorder = Recorder(host, origin, cache, self.tree, self.log, self.doubts)
        cache.evictor.pinned.append(lambda: map(new_content, self.log.records()))

    def is_held(self, key: bytes) -> bool:
        """Whether the row shows a change that the server does not have yet."""
        return bool(self.log.on_row(key))

    def directories_with_work(self) -> set[Fid]:
        """Those that hold unsent work, at any depth."""
        direct = {
            d.header.place.directory for d in self.cache.drafts.all() if d.header.volume == self.id
        }
        for pending in self.log.unacknowledged():
            for key in pending.rows:
                if key[:1] == keys.OBJECT and (obj := self.tree.object(keys.fid_in(key))):
                    direct.update(place.directory for place in obj.links)
        return {obj.fid for fid in direct for obj in self.tree.ancestors(fid)}
