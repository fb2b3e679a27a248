"""Log optimisation: a new record cancels the unsent ones that it makes pointless.

    store         cancels earlier stores and times; merges into the file's create
    attributes    merge with earlier ones, or into the create
    rename        of something new merges into its create
    a save        (a new file over an old one, in any editor's steps) becomes one replacement,
                  and cancels the unsent version that it replaces
    remove        cancels stores and attributes; with the create, everything about the object

Content is cancelled only by a record whose writer saw it.

The cached tree already shows the new record. Where the shorter log will give the servers other
versions or times than that, the rows are put in doubt.
"""

from dataclasses import dataclass

from msgspec.structs import replace

from cluster.volume import keys
from cluster.volume.ids import Fid, writer_of
from cluster.volume.objects import Kind
from cluster.volume.records import (
    Create,
    Link,
    Remove,
    Rename,
    Seen,
    SetAcl,
    SetAttributes,
    Store,
    TreeRecord,
)
from venus_agent.cache.doubts import Doubts
from venus_agent.cache.tree import CachedTree
from venus_agent.cml.footprint import footprint
from venus_agent.cml.log import ModifyLog, Pending, Stage
from venus_agent.cml.vacancies import Vacancies

_ATTRIBUTES = ("mode", "mtime_ns", "atime_ns", "uid", "gid")


@dataclass
class Proposal:
    """A record on its way into the log. None once nothing is left of it."""

    record: TreeRecord | None
    displaces: bool = False
    position: int | None = None
    logged_s: float | None = None
    """Of the oldest record cancelled, so that constant saving cannot keep work from being sent."""
    cancelled_content: bool = False
    """The object that it removes or replaces had content which now no server will get."""


class Optimiser:
    def __init__(
        self, log: ModifyLog, tree: CachedTree, doubts: Doubts, vacancies: Vacancies
    ) -> None:
        self.cancelled_records = 0
        self.cancelled_bytes = 0
        self._log = log
        self._tree = tree
        self._doubts = doubts
        self._vacancies = vacancies

    def submit(self, proposal: Proposal) -> None:
        shown = proposal.record
        assert shown is not None
        match shown:
            case Store() as store:
                self._store(proposal, store)
            case SetAttributes() as attributes:
                self._set_attributes(proposal, attributes)
            case Rename() as rename:
                self._rename(proposal, rename)
                self._save(proposal)
            case Create():
                self._save(proposal)
            case Remove() as remove if self._tree.object(remove.seen.fid) is None:
                self._remove(proposal, remove)
        if proposal.record is None or proposal.record.id != shown.id:
            self._doubt(*footprint(shown))
        if proposal.record:
            self._log.add(proposal.record, proposal.displaces, proposal.position, proposal.logged_s)

    def _store(self, proposal: Proposal, store: Store) -> None:
        creation = self._lone_creation(store.seen.fid)
        if creation and creation[1].content == store.seen.content:
            pending, create = creation
            self._cancel(proposal, pending, inexact=True)
            proposal.displaces, proposal.position = pending.displaces, pending.position
            proposal.record = replace(
                create,
                id=store.id,
                content=store.content,
                mtime_ns=store.mtime_ns,
                beside=store.beside,
            )
            return
        for pending, earlier in self._tail(store.seen.fid):
            if isinstance(earlier, Store):
                if earlier.content == store.seen.content:
                    self._cancel(proposal, pending)
                    proposal.record = replace(store, seen=_based_on(store.seen, earlier.seen))
                return
            if isinstance(earlier, SetAttributes) and _sets_only_mtime(earlier):
                self._cancel(proposal, pending)
            elif isinstance(earlier, Rename) and earlier.replaces:
                return  # that save must carry the content which it had

    def _set_attributes(self, proposal: Proposal, new: SetAttributes) -> None:
        obj = self._tree.object(new.seen.fid)
        assert obj is not None
        creation = self._lone_creation(obj.fid)
        if creation and obj.kind is not Kind.DIRECTORY and _are_of_one_run(creation[1], new):
            pending, create = creation
            self._cancel(proposal, pending, inexact=True, keeps_id=True)
            self._tree.lineage.void(new.id)
            values = {name: getattr(obj, name) for name in _ATTRIBUTES}
            proposal.record = replace(create, xattrs=obj.xattrs, **values)
            proposal.displaces, proposal.position = pending.displaces, pending.position
            return
        for pending, earlier in self._tail(obj.fid):
            if isinstance(earlier, SetAttributes):
                self._cancel(proposal, pending)
                names = [name for name in _ATTRIBUTES if getattr(earlier, name) is not None]
                xattrs = tuple((dict(earlier.xattrs) | dict(new.xattrs)).items())
                proposal.record = replace(new, xattrs=xattrs, **{n: getattr(obj, n) for n in names})
                return

    def _rename(self, proposal: Proposal, rename: Rename) -> None:
        creation = self._lone_creation(rename.seen.fid)
        if creation is None or not _are_of_one_run(creation[1], rename):
            return
        pending, create = creation
        if create.kind is not Kind.DIRECTORY and not pending.displaces:
            self._cancel(proposal, pending, inexact=True, keeps_id=True)
            self._tree.lineage.void(rename.id)
            self._vacancies.note(create.place, create.replaces)
            proposal.record = replace(create, place=rename.to, replaces=rename.replaces)

    def _save(self, proposal: Proposal) -> None:
        record = proposal.record
        assert isinstance(record, Create | Rename)
        old = record.replaces
        if old is None or old.content is None or self._tree.object(old.fid):
            return
        if not proposal.displaces:
            before = self._fresh(keys.entry_key(old.place))[-1:]
            removal = self._log.record(before[0]) if before else None
            if not isinstance(removal, Remove) or removal.seen.fid != old.fid:
                return
            self._cancel(proposal, before[0])
            old, proposal.displaces = removal.seen, True
        replaces: Seen | None
        creation = self._lone_creation(old.fid)
        if creation and creation[1].place == old.place and self._may_move_later(*creation):
            self._cancel(proposal, creation[0])
            self._doubts.drop(keys.object_key(old.fid))
            self._vacancies.forget(old.fid)
            replaces, proposal.displaces = creation[1].replaces, creation[0].displaces
            proposal.cancelled_content = True
        else:
            replaces = self._without_stores(proposal, old, (Store,))
        proposal.record = replace(record, replaces=replaces)

    def _remove(self, proposal: Proposal, remove: Remove) -> None:
        if not self._undo_backup(proposal, remove) and not self._undo_creation(proposal, remove):
            seen = self._without_stores(proposal, remove.seen, (Store, SetAttributes))
            proposal.record = replace(remove, seen=seen)

    def _undo_backup(self, proposal: Proposal, remove: Remove) -> bool:
        """Moved aside, replaced, and now removed: it was simply replaced."""
        fresh = self._fresh(keys.object_key(remove.seen.fid))[-2:]
        if len(fresh) < 2 or any(pending.displaces for pending in fresh):
            return False
        aside, save = map(self._log.record, fresh)
        if not (
            isinstance(aside, Rename)
            and isinstance(save, Create | Rename)
            and _are_of_one_run(save, remove)
            and save.replaces
            and (aside.seen.fid, aside.to) == (save.replaces.fid, remove.seen.place)
            and save.replaces.fid == remove.seen.fid
            and _are_adjacent(self._log.on_row(keys.entry_key(aside.seen.place)), fresh)
        ):
            return False
        self._cancel(proposal, fresh[0], inexact=True)
        self._cancel(proposal, fresh[1], keeps_id=True)
        self._tree.lineage.void(remove.id)
        self._vacancies.note(remove.seen.place, None)
        proposal.record = replace(save, replaces=replace(save.replaces, is_kept=False))
        proposal.displaces, proposal.position = True, fresh[1].position
        self._save(proposal)
        return True

    def _undo_creation(self, proposal: Proposal, remove: Remove) -> bool:
        fid = remove.seen.fid
        key = keys.object_key(fid)
        everything = self._log.on_row(key)[:]
        if not everything or everything[0].kind is not Create or self._log.changes_entries_of(key):
            return False
        create = self._log.record(everything[0])
        if (
            not isinstance(create, Create)
            or create.fid != fid
            or everything[0].stage is not Stage.FRESH
            or len(self._tail(fid, including_removals=True)) != len(everything) - 1
            or any(pending.displaces for pending in everything[1:])
        ):
            return False
        for pending in everything:
            self._cancel(proposal, pending, inexact=True)
        self._doubts.drop(key)
        self._vacancies.forget(fid)
        proposal.cancelled_content = True
        proposal.record = None
        self._tree.lineage.void(remove.id)
        if create.place == remove.seen.place:
            self._vacancies.note(create.place, create.replaces)
        if create.replaces and everything[0].displaces:
            # What the object replaced is still to be removed, before anything else took the name.
            proposal.record = Remove(create.id, create.time_ns, create.replaces)
            proposal.position = everything[0].position
        self._undo_removed_directories(everything)
        return True

    def _undo_removed_directories(self, cancelled: list[Pending]) -> None:
        """One that was made and removed may have been kept only for the records just cancelled."""
        for key in [key for pending in cancelled for key in pending.directories]:
            life = self._fresh(key)
            if (
                life
                and (life[0].kind, life[-1].kind) == (Create, Remove)
                and not self._log.changes_entries_of(key)
                and not any(pending.displaces for pending in life)
            ):
                for pending in life:
                    self._cancel(Proposal(None), pending, inexact=True)
                self._undo_removed_directories(life)

    def _without_stores(self, proposal: Proposal, seen: Seen, pointless: tuple[type, ...]) -> Seen:
        for pending, earlier in self._tail(seen.fid):
            if isinstance(earlier, Rename) and earlier.replaces:
                break
            if isinstance(earlier, Store) and earlier.content != seen.content:
                break
            if isinstance(earlier, pointless):
                self._cancel(proposal, pending)
                if isinstance(earlier, Store):
                    seen = _based_on(seen, earlier.seen)
                    proposal.cancelled_content = True
        self._vacancies.edited(seen)
        return seen

    def _fresh(self, key: bytes) -> list[Pending]:
        """The records on a row that follow the last one that was sent."""
        pendings = self._log.on_row(key)
        start = len(pendings)
        while start and pendings[start - 1].stage is Stage.FRESH:
            start -= 1
        return pendings[start:]

    def _tail(self, fid: Fid, including_removals: bool = False) -> list[tuple[Pending, TreeRecord]]:
        """The latest unsent changes to an object, newest first, that nothing else builds on."""
        tail = []
        for pending in reversed(self._fresh(keys.object_key(fid))):
            record = self._log.record(pending)
            own = isinstance(record, Store | SetAttributes | SetAcl | Link | Rename) or (
                including_removals and isinstance(record, Remove)
            )
            if not own or _subject(record).fid != fid:
                break
            tail.append((pending, record))
        return tail

    def _may_move_later(self, pending: Pending, create: Create) -> bool:
        """Not if the file that it displaced has been changed since, under another name."""
        displaced = create.replaces if pending.displaces else None
        return not displaced or self._log.on_row(keys.object_key(displaced.fid))[-1] is pending

    def _lone_creation(self, fid: Fid) -> tuple[Pending, Create] | None:
        pendings = self._log.on_row(keys.object_key(fid))
        if len(pendings) == 1 and pendings[0].kind is Create and pendings[0].stage is Stage.FRESH:
            create = self._log.record(pendings[0])
            if isinstance(create, Create) and create.fid == fid:
                return pendings[0], create
        return None

    def _cancel(
        self, proposal: Proposal, pending: Pending, inexact: bool = False, keeps_id: bool = False
    ) -> None:
        self._log.drop([pending])
        self.cancelled_records += 1
        if proposal.logged_s is None or pending.logged_s < proposal.logged_s:
            proposal.logged_s = pending.logged_s
        if not keeps_id:
            self._tree.lineage.void(pending.id)
            self.cancelled_bytes += pending.size_bytes
        if inexact:
            self._doubt(pending.rows, pending.directories)

    def _doubt(self, rows: tuple[bytes, ...], directories: tuple[bytes, ...]) -> None:
        for key in (*rows, *directories):
            if key[:1] == keys.OBJECT and self._tree.object(keys.fid_in(key)):
                self._doubts.add(key)


def _subject(record: TreeRecord) -> Seen:
    assert not isinstance(record, Create)
    return record.seen


def _are_of_one_run(earlier: TreeRecord, later: TreeRecord) -> bool:
    """Only then may the earlier id stand for both: a copy of this laptop may send it as it was."""
    return writer_of(earlier.id) == writer_of(later.id)


def _sets_only_mtime(record: SetAttributes) -> bool:
    return record == SetAttributes(record.id, record.time_ns, record.seen, mtime_ns=record.mtime_ns)


def _based_on(seen: Seen, earlier: Seen) -> Seen:
    return replace(seen, content=earlier.content, version=earlier.version)


def _are_adjacent(pendings: list[Pending], pair: list[Pending]) -> bool:
    return any(pendings[at : at + 2] == pair for at in range(len(pendings)))
