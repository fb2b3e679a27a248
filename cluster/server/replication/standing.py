"""What a replica must conclude from its peers' summaries. These functions change nothing."""

from cluster.protocol.peers import CLOCK_BYTES, Mark, Phase, Summary, Vector
from cluster.server.charter import Charter
from cluster.server.replication.vectors import (
    are_far_apart,
    are_level,
    covers,
    entry_count,
    lacks_trimmed,
    records_beyond,
)
from cluster.server.storage.replica import Replica

Heard = dict[str, Summary | None]
"""The peers that are connected, each with its summary once that is known."""


def is_astray(replica: Replica, theirs: Summary) -> bool:
    """Whether the replica has an entry that the peer lacks, and can no longer put in its place."""
    if not theirs.floor:
        return False
    first = replica.log.first_lacked(replica.header.vector, theirs.vector)
    return first is not None and first <= theirs.floor


def donor_for(charter: Charter, replica: Replica, heard: Heard, replay_records: int) -> str | None:
    """The peer whose state must replace this replica's, if entries cannot bring them together."""
    whole = {
        name: theirs
        for name, theirs in heard.items()
        if theirs and theirs.phase is Phase.WHOLE and not theirs.damaged
    }
    for name in sorted(whole, key=lambda name: -entry_count(whole[name].vector)):
        if _must_copy(charter, replica, name, whole[name], replay_records):
            return name
        if _is_outvoted(charter, replica, name, heard):
            return name
    return None


def may_found(charter: Charter, heard: Heard) -> bool:
    """Whether a blank replica may take it that the volume is new."""
    all_blank = all(theirs and theirs.phase is Phase.BLANK for theirs in heard.values())
    has_witness = not charter.other_members or any(name in heard for name in charter.other_members)
    return charter.may_found and all_blank and has_witness


def may_leave(charter: Charter, replica: Replica, heard: Heard) -> bool:
    """Whether a replica that is no member holds nothing that some member lacks."""
    if charter.is_member or replica.phase is Phase.FILLING:
        return False
    if replica.phase is Phase.BLANK:
        return True
    members = _whole_members(charter, heard)
    # With equal numbers, two servers cannot each leave the volume to the other.
    return bool(members) and all(
        covers(theirs.vector, replica.header.vector)
        and theirs.configuration_number == charter.configuration_number
        and not theirs.damaged
        for theirs in members or ()
    )


def trim_limits(charter: Charter, own: Vector, heard: Heard) -> tuple[list[Vector], bytes] | None:
    """The vectors that must hold an entry for it to go, and a log time that it must precede."""
    members = _whole_members(charter, heard)
    if members is None or not charter.is_member:
        return None
    leavers = [s for name, s in heard.items() if s and name not in charter.vsg]
    # An entry still on its way here follows the last that came from its source.
    awaited = (
        (own.get(source, Mark()).clock + 1).to_bytes(CLOCK_BYTES)
        for theirs in members + leavers
        for source, mark in theirs.vector.items()
        if mark.count > own.get(source, Mark()).count
    )
    return [theirs.vector for theirs in members], min(awaited, default=b"\xff")


def _whole_members(charter: Charter, heard: Heard) -> list[Summary] | None:
    """None unless every other member is heard and whole."""
    summaries = (heard.get(name) for name in charter.other_members)
    whole = [theirs for theirs in summaries if theirs and theirs.phase is Phase.WHOLE]
    return whole if len(whole) == len(charter.other_members) else None


def _must_copy(
    charter: Charter, replica: Replica, name: str, theirs: Summary, replay_records: int
) -> bool:
    header = replica.header
    if header.phase is Phase.BLANK:
        return charter.is_member
    is_short = lacks_trimmed(header.vector, theirs.vector)
    if lacks_trimmed(theirs.vector, header.vector):
        # Each has trimmed what the other lacks, so the one with less history gives way.
        own_rank = entry_count(header.vector), name
        return is_short and own_rank < (entry_count(theirs.vector), charter.server)
    if are_far_apart(header.vector, theirs.vector, replay_records):
        own_rank = records_beyond(header.vector, theirs.vector), name
        if is_short or own_rank < (records_beyond(theirs.vector, header.vector), charter.server):
            return True
    if name not in charter.vsg:
        return is_short or header.damaged
    return (is_short and charter.is_member) or header.damaged or is_astray(replica, theirs)


def _is_outvoted(charter: Charter, replica: Replica, name: str, heard: Heard) -> bool:
    """Equal vectors should mean equal digests. If not, the majority decides, and then the name."""
    header, rival = replica.header, heard[name]
    if rival is None or rival.digest == header.digest or name not in charter.vsg:
        return False
    voters = [heard[member] for member in charter.other_members if member in heard]
    if not charter.is_member or not all(v and are_level(v.vector, header.vector) for v in voters):
        return False
    digests = [header.digest, *(v.digest for v in voters if v and not v.damaged)]
    return (digests.count(header.digest), name) < (digests.count(rival.digest), charter.server)
