"""The oracle for transactions: what each program saw must be what the log had just before it.

The log's order is then a serial order that explains them all. The oracle knows only paths and
bytes, as programs do, and never looks at the read set that Venus made.
"""

from dataclasses import dataclass, field

from cluster.content import index
from cluster.volume.ids import ROOT
from cluster.volume.objects import Kind, Place
from cluster.volume.records import Transaction, carried_content
from cluster.volume.replica import apply_once
from cluster.volume.rows import MemoryRows
from cluster.volume.state import State
from cluster.volume.view import View
from tests.simulation.ledger import Violation


@dataclass(eq=False)
class Attempt:
    """One execution of a transaction's program."""

    label: str
    number: int
    saw: dict = field(default_factory=dict)
    """By path: a file's content, a directory's names, or None. Not what it wrote itself."""
    left: dict = field(default_factory=dict)
    is_finished: bool = False
    is_cancelled: bool = False
    is_reported: bool = False

    def __repr__(self):
        return f"<run {self.number} of {self.label}>"


class History:
    def __init__(self):
        self.attempts = []
        self._authors = {}

    def begin(self, label):
        self.attempts.append(Attempt(label, 1 + len(self.attempts_of(label))))
        return self.attempts[-1]

    def attempts_of(self, label):
        return [attempt for attempt in self.attempts if attempt.label == label]

    def sign(self, attempt, data):
        """Bytes that only this attempt writes, by which its record is known."""
        self._authors[content_of(data)] = attempt

    def committed(self, replica, founding_acl):
        """Replays a whole log, and gives the attempts in it. Raises unless they are serial."""
        state, found = State(MemoryRows()), []
        state.found(founding_acl)
        for logged in replica.log.after(b""):
            for record in logged.entry.records:
                if isinstance(record, Transaction) and not state.has_applied(record.id):
                    found.append(self._replay(state, record, logged.entry.origin))
                else:
                    apply_once(state, record, logged.entry.origin)
        assert state.rows.digest() == replica.header.digest, "the log is not whole"
        for attempt in found:
            if rivals := [a for a in found if a.label == attempt.label][1:]:
                raise Violation(f"committed twice: {attempt} and {rivals}")
        return found

    def _replay(self, state, record, origin):
        authors = {self._authors.get(content) for content in carried_content(record)} - {None}
        if len(authors) != 1:
            raise Violation(f"not isolated: one record has the work of {authors}")
        (attempt,) = authors
        view = View(state, origin.device)
        faults = min((_differences("read", saw, view) for saw in self._pasts(attempt)), key=len)
        apply_once(state, record, origin)
        faults += _differences("left", attempt.left, view)
        stale = (p for p in state.conflicts() if state.entry(p).version in _ids_of(record))
        conflicts = {view.path(place).decode() for place in stale}
        attempt.is_reported = not conflicts.isdisjoint(attempt.left)
        if not attempt.is_finished:
            raise Violation(f"half committed: {attempt} never ended")
        if faults and not attempt.is_reported:
            raise Violation(f"not serialisable: {attempt} {faults[0]}")
        return attempt

    def _pasts(self, attempt):
        """What it saw, and what that was before each cancelled attempt that it overwrote."""
        cancelled = [each for each in self.attempts if each.is_cancelled and each.is_finished]
        pasts = [(attempt.saw, cancelled)]
        for saw, candidates in pasts:
            for earlier in candidates:
                if all(p in attempt.left and saw[p] == left for p, left in earlier.left.items()):
                    others = [each for each in candidates if each is not earlier]
                    pasts.append((_before(earlier, saw), others))
        return [saw for saw, _ in pasts]


def _before(attempt, saw):
    before = dict(saw)
    for path in attempt.left:
        before[path] = attempt.saw[path]
        directory, _, name = path.rpartition("/")
        if isinstance(names := before.get(directory), list):
            before[directory] = sorted(set(names) - {name} | ({name} if before[path] else set()))
    return before


def content_of(data):
    return index.split(data)[0]


def _ids_of(transaction):
    return transaction.id, *(write.id for write in transaction.writes)


def _differences(verb, expected, view):
    found = {path: _look(view, path) for path in expected}
    return [
        f"{verb} {expected[path]} at {path}, where the log has {found[path]}"
        for path in expected
        if expected[path] != found[path]
    ]


def _look(view, path):
    obj = view.object(ROOT)
    for name in filter(None, path.split("/")):
        if (binding := view.binding(Place(obj.fid, name.encode()))) is None:
            return None
        obj = binding.object
    if obj.kind is Kind.DIRECTORY:
        return [name.decode() for name, _ in view.listing(obj.fid)]
    return obj.content
