"""The modify log in a user's terms: paths and plain words."""

from functools import cached_property

from cluster.volume.ids import ROOT, Fid
from cluster.volume.objects import TOP, Kind, Place
from cluster.volume.records import (
    Create,
    Exchange,
    Link,
    Remove,
    Rename,
    Repair,
    SetAcl,
    SetAttributes,
    Store,
    TreeRecord,
)
from venus_agent.cml.log import Pending, Stage
from venus_agent.cml.order import with_dependents
from venus_agent.control.messages.unsent import Change
from venus_agent.paths import is_within
from venus_agent.status import iso_time
from venus_agent.unsent.work import place_of_draft
from venus_agent.venus import Venus
from venus_agent.volume import Volume

_ACTIONS = {
    Store: "write",
    SetAttributes: "set attributes",
    Link: "link",
    Remove: "remove",
    Rename: "rename",
    Exchange: "exchange",
    SetAcl: "set rights",
    Repair: "repair",
}
_CREATIONS = {Kind.DIRECTORY: "make folder", Kind.SYMLINK: "make link"}


class Describer:
    """For one moment: it remembers paths."""

    def __init__(self, venus: Venus, volume: Volume) -> None:
        self._volumes = venus.volumes
        self._volume = volume
        self._log = volume.local.log
        self._folders: dict[Fid, bytes] = {}

    def path(self, place: Place) -> bytes:
        """From the top of the mount. It leads through directories that were removed since, too."""
        if place.directory not in self._folders:
            names: dict[Fid, bytes] = {}
            fid = place.directory
            while fid != ROOT and fid not in names and (above := self._place_of(fid)):
                names[fid], fid = above.name, above.directory
            inside = b"/".join(reversed(names.values()))
            self._folders[place.directory] = self._volumes.beneath(self._volume.id, inside)
        return (self._folders[place.directory] + b"/" + place.name).strip(b"/")

    def change(self, pending: Pending) -> Change:
        record = self._log.record(pending)
        place, to = self._places(record)
        if isinstance(record, Create):
            action = "write" if record.replaces else _CREATIONS.get(record.kind, "create")
        else:
            action = _ACTIONS[type(record)]
        # A repair is never optimised, so its stage says nothing of whether it was sent.
        is_unsent = pending.stage is Stage.FRESH or pending.kind is Repair
        state = "waiting" if is_unsent else "unconfirmed"
        return Change(
            self._volume.name,
            action,
            self.path(place),
            self.path(to) if to else None,
            pending.size_bytes,
            iso_time(record.time_ns),
            "refused" if pending.refusal else "blocked" if pending in self._blocked else state,
            pending.refusal.message if pending.refusal else "",
        )

    def _places(self, record: TreeRecord) -> tuple[Place, Place | None]:
        if isinstance(record, Create):
            return record.place, None
        if isinstance(record, Link):
            return record.to, None
        if isinstance(record, Rename):
            return record.seen.place, record.to
        if isinstance(record, Exchange):
            return record.seen.place, record.other.place
        return record.seen.place, None

    def _place_of(self, directory: Fid) -> Place | None:
        obj = self._volume.tree.object(directory)
        return obj.links[0] if obj and obj.links else self._removed.get(directory)

    @cached_property
    def _removed(self) -> dict[Fid, Place]:
        places = {ROOT: TOP}
        for record in self._log.records():
            if isinstance(record, Remove):
                places[record.seen.fid] = record.seen.place
            elif isinstance(record, Rename) and record.replaces:
                places[record.replaces.fid] = record.to
        return places

    @cached_property
    def _blocked(self) -> set[Pending]:
        waiting = self._log.unacknowledged()
        if not any(pending.refusal for pending in waiting):
            return set()
        return set(with_dependents(waiting, lambda pending: pending.refusal is not None))


def touches(change: Change, top: bytes) -> bool:
    return is_within(change.path, top) or (change.to is not None and is_within(change.to, top))


def pending_changes(venus: Venus, top: bytes = b"") -> list[Change]:
    """By volume, in the order in which they were made, and then the files being written."""
    changes = []
    for volume in venus.volumes:
        describer = Describer(venus, volume)
        changes += [describer.change(pending) for pending in volume.local.log.unacknowledged()]
        for draft in venus.cache.drafts.all():
            if draft.header.volume == volume.id and not draft.is_unlinked:
                path = describer.path(place_of_draft(volume.local, draft))
                time = iso_time(draft.mtime_ns)
                changes.append(
                    Change(volume.name, "write", path, None, draft.size, time, "writing")
                )
    return [change for change in changes if touches(change, top)]
