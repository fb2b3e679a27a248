"""A device's view of a volume, less what its user may not see."""

from collections.abc import Iterator

from msgspec.structs import replace

from cluster.server.gate import Caller, Principal
from cluster.volume import acl
from cluster.volume.ids import ID_BYTES, ROOT, Fid
from cluster.volume.limits import xattr_bytes
from cluster.volume.objects import Content, Kind, Object, Past, Place
from cluster.volume.state import State
from cluster.volume.view import Binding, ConflictView, View

PAGE_WEIGHT_BYTES = 2 * 1024 * 1024
"""A page ends early at this size, since objects can be far larger than they usually are."""


def weight_of(obj: Object) -> int:
    links_bytes = sum(16 + len(link.name) for link in obj.links)
    return 150 + links_bytes + len(obj.target) + xattr_bytes(obj.xattrs) + 160 * len(obj.acl)


class Sight:
    """Serves one reply: it remembers rights. In a snapshot, `present` can only take some away."""

    def __init__(
        self, state: State, caller: Caller | Principal, present: State | None = None
    ) -> None:
        self.state = state
        self._view = View(state, caller.device)
        self._caller = caller
        self._present = present
        self._rights: dict[Fid, int] = {}

    def may(self, directory: Fid, rights: int) -> bool:
        # Keys are joined, so a shorter id would reach into other directories.
        if len(directory) != ID_BYTES:
            return False
        if self._caller.names is None:
            return True
        if (held := self._rights.get(directory)) is None:
            held = self._caller.rights(_acl_of(self.state, directory))
            if self._present and (today := self._present.object(directory)):
                held &= self._caller.rights(today.acl)
            self._rights[directory] = held
        return held & rights == rights

    def may_read(self, obj: Object) -> bool:
        return any(self.may(link.directory, acl.READ) for link in obj.links)

    def object(self, fid: Fid) -> Object | None:
        obj = self._view.object(fid)
        return self._veiled(obj) if obj else None

    def alias(self, fid: Fid) -> Fid | None:
        return self._view.alias(fid)

    def binding(self, place: Place) -> Binding | None:
        binding = self._view.binding(place) if self.may(place.directory, acl.LOOKUP) else None
        return self._veiled_binding(binding) if binding else None

    def listing(self, directory: Fid, after: bytes = b"") -> Iterator[tuple[bytes, Binding]]:
        if self.may(directory, acl.LOOKUP):
            for name, binding in self._view.listing(directory, after):
                yield name, self._veiled_binding(binding)

    def conflict(self, place: Place) -> ConflictView | None:
        conflict = self._view.conflict(place) if self.may(place.directory, acl.LOOKUP) else None
        if conflict is None:
            return None
        base = conflict.base
        if base and not self.may(place.directory, acl.READ):
            base = Content(base.size)
        return replace(conflict, versions=tuple(map(self._veiled, conflict.versions)), base=base)

    def past(self, past: Past) -> Past:
        return replace(past, object=self._veiled(past.object))

    def _veiled_binding(self, binding: Binding) -> Binding:
        obj = self._veiled(binding.object)
        return binding if obj is binding.object else Binding(binding.version, obj)

    def _veiled(self, obj: Object) -> Object:
        if obj.content.size and not self.may_read(obj):
            obj = replace(obj, content=Content(obj.content.size))
        seen = [self.may(link.directory, acl.LOOKUP) for link in obj.links]
        if all(seen):
            return obj
        links = tuple(
            link if is_seen else Place(link.directory, b"")
            for link, is_seen in zip(obj.links, seen, strict=True)
        )
        if any(seen) or (obj.kind is Kind.DIRECTORY and self.may(obj.fid, acl.LOOKUP)):
            return replace(obj, links=links)
        return replace(obj, links=links, target=b"", xattrs=())


def _acl_of(state: State, directory: Fid) -> acl.Acl:
    """A removed directory still governs its history. One long forgotten is judged as the root."""
    obj = state.object(directory)
    if obj is None:
        trace = state.trace(directory)
        obj = (trace.remains if trace else None) or state.object(ROOT)
    return obj.acl if obj else ()
