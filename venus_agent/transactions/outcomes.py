"""The steps by which a transaction leaves a run, or the log. Each is one atomic change."""

from collections.abc import Iterable, Sequence

from msgspec import msgpack
from msgspec.structs import replace

from cluster.volume import limits
from cluster.volume.objects import Kind
from cluster.volume.reads import Read, ReadName
from venus_agent.cache.contents import NotCached
from venus_agent.cache.drafts import Draft
from venus_agent.cache.folding import fold_now
from venus_agent.control.messages.transactions import Invocation, Resolution, Stale, State
from venus_agent.transactions.ledger import Ledger
from venus_agent.transactions.model import Core, Part, Transaction, Version
from venus_agent.transactions.overlay import holds
from venus_agent.transactions.private import Write
from venus_agent.transactions.schedule import Closure, Schedule
from venus_agent.transactions.versions import explained, inputs_of, outputs_of
from venus_agent.transactions.workspace import Workspace
from venus_agent.unsent.undo import back_out

MAX_RUNS = 20

_FOLLOW_UP = Invocation((b"(changes made to a transaction's results)",))
_ON_COMMIT = {State.RESOLVING: State.RESOLVED, State.REPAIRING: State.REPAIRED}
_TOO_LARGE = (
    f"it is too large: in one volume a transaction may make {limits.MAX_TRANSACTION_WRITES:,}"
    f" changes and {limits.MAX_TRANSACTION_READS:,} reads, described in 3 MB"
)


class Outcomes:
    def __init__(self, core: Core, ledger: Ledger, schedule: Schedule) -> None:
        self._core = core
        self._db = core.cache.database
        self._volumes = core.volumes
        self._ledger = ledger
        self._schedule = schedule

    def end_run(self, workspace: Workspace, status: int, elapsed_s: float) -> None:
        """Certifies the run against the laptop's own state, and makes it pending if it passes."""
        turn = max(each.turn for each in self._ledger.all()) + 1
        transaction = replace(_with_results(self._core, workspace, status, elapsed_s), turn=turn)
        shares: list[tuple[Part, list[Write]]] = []
        for id, recorder in workspace.volumes.recorders.items():
            reads = tuple(recorder.overlay.reads(shows_owners=self._core.settings.owner is None))
            writes, after = recorder.lasting_writes(), self._volumes.get(id).local.log.last_position
            if reads or writes:
                part = Part(id, recorder.writer.store_id(), reads, after, after + len(writes))
                shares.append((part, writes))
        stale = [line for part, _ in shares for line in self._stale(transaction, part)]
        with self._db:
            self._ledger.take_notes(transaction.id)
            if any(_is_too_large(part.reads, writes) for part, writes in shares):
                self._ledger.put(
                    replace(transaction, state=State.TO_BE_REPAIRED, reason=_TOO_LARGE)
                )
            elif stale:
                self._fail(replace(transaction, stale=tuple(stale)), "its input changed as it ran")
            else:
                for part, writes in shares:
                    self._schedule.enter(self._volumes.get(part.volume), part, writes)
                parts = tuple(part for part, _ in shares)
                self._ledger.put(replace(transaction, state=State.PENDING, parts=parts, reason=""))

    def cut_short(self, id: int, reason: str) -> None:
        """For a run that came to no end. What a first run wrote is kept for repair."""
        transaction = self._ledger.get(id)
        drafts = [d for d in self._core.cache.drafts.all() if d.header.transaction == id]
        with self._db:
            outputs = {each.path: each for each in self._ledger.take_notes(id)}
            for draft in drafts:
                is_wanted = not transaction.runs and not draft.is_unlinked
                if is_wanted and (left := self._left(draft, outputs.values())):
                    outputs[left.path] = left
                self._core.cache.drafts.end(draft)
            if not transaction.runs:
                transaction = replace(transaction, outputs=tuple(outputs.values()))
            state = State.TO_BE_REPAIRED if transaction.runs or outputs else State.ABORTED
            self._ledger.put(replace(transaction, state=state, reason=reason))
        for draft in drafts:
            self._core.cache.drafts.recycle(draft)

    def invalidate(self, id: int, stale: Sequence[Stale], reason: str) -> None:
        """Takes a pending transaction out of the log and the cache, with all that it bears."""
        with self._db:
            self._withdraw(first := self._ledger.get(id))
            self._fail(replace(first, stale=tuple(stale)), reason)

    def forgo_resolution(self, id: int) -> None:
        transaction = self._ledger.get(id)
        if transaction.invocation.on_conflict is not Resolution.ABORT:
            invocation = replace(transaction.invocation, on_conflict=Resolution.MANUAL)
            self._ledger.put(replace(transaction, invocation=invocation))

    def abort(self, transaction: Transaction, reason: str) -> None:
        """What it wrote goes to the trash."""
        with self._db:
            if transaction.state is State.PENDING:
                self._withdraw(transaction)
            for output in transaction.outputs:
                if output.object and output.object.kind is Kind.FILE:
                    top = self._volumes.beneath(output.volume, b"")
                    path = output.path[len(top) :].lstrip(b"/")
                    self._core.cache.trash.add(output.volume, path, output.object)
            self._ledger.put(replace(transaction, state=State.ABORTED, reason=reason))

    def cancel(self, closure: Closure) -> None:
        with self._db:
            for volume, pendings in closure.records.items():
                for output in (o for each in closure.transactions for o in each.outputs):
                    if output.object and output.volume == volume.id:
                        path = volume.tree.path(output.place)
                        self._core.cache.trash.add(volume.id, path, output.object)
                back_out(volume.local, pendings)
            for each in closure.transactions:
                reason = "all that it made was removed before it was sent"
                self._ledger.put(replace(each, state=State.CANCELLED, reason=reason))

    def _withdraw(self, first: Transaction) -> None:
        transactions, records = self._schedule.closure(first)
        owned = {
            p for each in transactions for part in each.parts for p in self._schedule.writes(part)
        }
        follow_up: list[Version] = []
        for volume, pendings in records.items():
            plain = [volume.local.log.record(p) for p in pendings if p not in owned]
            follow_up += outputs_of(self._volumes, volume.tree, plain)
            back_out(volume.local, pendings)
        reason = f"it used the results of transaction {first.id}, which did not commit"
        for each in transactions[1:]:
            follows = tuple(other.id for other in transactions if other.turn < each.turn)
            self._fail(replace(each, follows=follows), reason)
        if follow_up:
            id, now_ns = self._ledger.next_id(), self._core.host.now_ns()
            self._fail(
                Transaction(id, _FOLLOW_UP, now_ns, runs=1, outputs=tuple(follow_up)), reason
            )

    def _fail(self, transaction: Transaction, reason: str) -> None:
        resolution = transaction.invocation.on_conflict
        transaction = replace(transaction, state=State.TO_BE_REPAIRED, parts=(), is_in_doubt=False)
        if transaction.is_partly_committed:
            reason += ", after it had committed in another volume"
        elif resolution is Resolution.MANUAL or transaction.on_commit is State.REPAIRED:
            pass
        elif resolution is Resolution.ABORT:
            return self.abort(transaction, reason)
        elif transaction.runs >= MAX_RUNS:
            reason += f", in each of {MAX_RUNS} runs"
        else:
            transaction = replace(transaction, state=State.TO_BE_RESOLVED)
        self._ledger.put(replace(transaction, reason=reason))

    def _stale(self, transaction: Transaction, part: Part) -> list[Stale]:
        tree = self._volumes.get(part.volume).tree
        failures = []
        for read in part.reads:
            if not holds(read, tree):
                now = tree.at(read.place) if isinstance(read, ReadName) else tree.object(read.fid)
                failures.append((read, now.author if now and now.kind is Kind.FILE else None))
        return explained(transaction.inputs, part.volume, failures)

    def _left(self, draft: Draft, known: Iterable[Version]) -> Version | None:
        """A file that was still open, as far as it had been written."""
        try:
            content, chunks = fold_now(draft, self._core.cache.contents)
        except NotCached:
            return None
        for chunk in chunks:
            self._core.cache.contents.keep(*chunk)
        obj = replace(draft.object, content=content, mtime_ns=draft.mtime_ns)
        volume, place = draft.header.volume, draft.header.place
        above = [each for each in known if each.object and each.object.fid == place.directory]
        path = above[-1].path + b"/" + place.name if above else self._volumes.path(volume, place)
        return Version(path, volume, place, obj)


def _with_results(core: Core, workspace: Workspace, status: int, elapsed_s: float) -> Transaction:
    transaction = workspace.transaction
    inputs: list[Version] = []
    outputs: list[Version] = []
    for recorder in workspace.volumes.recorders.values():
        records = [write.record for write in recorder.lasting_writes()]
        outputs += outputs_of(core.volumes, recorder.overlay, records)
        inputs += inputs_of(core.volumes, recorder.overlay)
    invocation = transaction.invocation
    if not workspace.is_repeatable and invocation.on_conflict is Resolution.REEXEC:
        invocation = replace(invocation, on_conflict=Resolution.MANUAL)
    if transaction.state is State.REPAIRING or (transaction.runs and invocation.resolver):
        # If this fails in its turn, the original results must still be there.
        outputs = list({each.path: each for each in (*transaction.outputs, *outputs)}.values())
        status, elapsed_s = transaction.status, transaction.elapsed_s
    return replace(
        transaction,
        invocation=invocation,
        on_commit=_ON_COMMIT.get(transaction.state, State.COMMITTED),
        runs=transaction.runs + 1,
        status=status,
        elapsed_s=elapsed_s,
        inputs=tuple(inputs),
        outputs=tuple(outputs),
        follows=(),
    )


def _is_too_large(reads: Sequence[Read], writes: Sequence[Write]) -> bool:
    return (
        len(reads) > limits.MAX_TRANSACTION_READS
        or len(writes) > limits.MAX_TRANSACTION_WRITES
        or len(msgpack.encode((reads, writes))) > limits.MAX_TRANSACTION_BYTES - 1024
    )
