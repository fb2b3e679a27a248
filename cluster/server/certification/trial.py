"""Whether a transaction could commit on a replica as it is now. Nothing here changes it."""

from itertools import islice

from cluster.protocol import refusals
from cluster.protocol.certification import Submission
from cluster.protocol.reintegration import MAX_STALE_READS, Refusal, StaleRead
from cluster.server.gate import Principal
from cluster.server.serving.judgement import Batch, Judge
from cluster.server.serving.sight import Sight
from cluster.server.storage.replica import Replica
from cluster.volume import acl, ballots
from cluster.volume.ids import StoreId, writer_of
from cluster.volume.limits import MAX_TRANSACTION_WRITES
from cluster.volume.objects import Author, Object, Place
from cluster.volume.reads import Read, ReadContent, ReadListing, ReadName, subject_of
from cluster.volume.replica import is_behind
from cluster.volume.state import State
from cluster.volume.transactions import holds
from cluster.volume.view import View


def objection(replica: Replica, quota_bytes: int, submission: Submission) -> Refusal | None:
    """The transaction must be well formed and not applied. Its content is taken to be here."""
    state, transaction, origin = replica.state, submission.transaction, submission.origin
    is_rejected = ballots.is_rejected(state, transaction.id)
    if not is_rejected and is_behind(state, transaction):
        return Refusal(refusals.BEHIND, "the server has not heard of what the transaction read")
    view, sight = (
        View(state, origin.device),
        Sight(state, Principal(origin.device, submission.names)),
    )
    failures = (
        StaleRead(index, _changer(sight, read))
        for index, read in enumerate(transaction.reads)
        if not (_may_repeat(sight, read) and holds(view, read))
    )
    stale = tuple(islice(failures, MAX_STALE_READS))
    if stale or is_rejected:
        return Refusal(refusals.INVALIDATED, "something that the transaction read changed", stale)
    batch = Batch(transaction.writes, origin, submission.names, len(transaction.writes))
    verdict = Judge(replica, quota_bytes, MAX_TRANSACTION_WRITES).judge(batch)
    if verdict.surprises:
        message = "something that the transaction wrote has changed, or is in conflict"
        return Refusal(refusals.INVALIDATED, message, misfit=verdict.surprises[0])
    return verdict.refusal


def _may_repeat(sight: Sight, read: Read) -> bool:
    """What the user may not see counts as changed, or a transaction could test guesses at it."""
    if isinstance(read, ReadName | ReadListing):
        return sight.may(subject_of(read), acl.LOOKUP)
    return holds(sight, read)


def _changer(sight: Sight, read: Read) -> Author | None:
    """Who last changed the name or the object."""
    state = sight.state
    if isinstance(read, ReadName):
        return _namer(sight, read.place)
    if (obj := sight.object(read.fid)) is None:
        trace = state.trace(read.fid)
        return _namer(sight, trace.remains.links[0]) if trace and trace.remains else None
    if isinstance(read, ReadListing):
        if not sight.may(obj.fid, acl.LOOKUP):
            return None
        newest = (bound for _, bound in sight.listing(obj.fid) if bound.version == obj.version)
        bound = next(newest, None)
        return _writer(state, obj.version, bound.object if bound else obj)
    if not any(sight.may(link.directory, acl.LOOKUP) for link in obj.links):
        return None
    return obj.author if isinstance(read, ReadContent) else _writer(state, obj.version, obj)


def _namer(sight: Sight, place: Place) -> Author | None:
    if not sight.may(place.directory, acl.LOOKUP):
        return None
    if binding := sight.binding(place):
        return _writer(sight.state, binding.version, binding.object)
    directory = sight.object(place.directory)
    last = max(sight.state.history(place), key=lambda past: past.admitted_ns, default=None)
    if last and last.removed:
        return last.by
    return _writer(sight.state, directory.version, directory) if directory else None


def _writer(state: State, version: StoreId, obj: Object) -> Author | None:
    """A version names only a device. Its user is known if it also wrote the object."""
    device = state.owner_of(writer_of(version)) if version else None
    if device is None:
        return None
    return Author(obj.author.user if obj.author.device == device else "", device, obj.ctime_ns)
