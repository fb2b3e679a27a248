"""What the state remembers of certification: the highest ballot, and the rejected transactions.

Neither depends on the order in which ballots arrive, and neither changes the tree.
"""

from msgspec import msgpack
from msgspec.structs import replace

from cluster.volume import keys
from cluster.volume.ids import StoreId
from cluster.volume.records import Ballot, carried_content
from cluster.volume.state import State

_decode = msgpack.Decoder(Ballot).decode


def highest(state: State) -> Ballot | None:
    """It has a proposal only as long as that is not applied."""
    value = state.rows.get(keys.BALLOT)
    return _decode(value) if value else None


def is_rejected(state: State, transaction: StoreId) -> bool:
    return state.rows.get(keys.REJECTED + transaction) is not None


def cast(state: State, ballot: Ballot) -> None:
    if ballot.rejects:
        state.rows.put(keys.REJECTED + ballot.rejects, b"\1")
    known = highest(state)
    if known is None or (known.term, known.id) < (ballot.term, ballot.id):
        _keep(state, ballot)


def close(state: State, transaction: StoreId) -> None:
    """Call when a transaction has been applied."""
    ballot = highest(state)
    if ballot and ballot.proposal and ballot.proposal.transaction.id == transaction:
        _keep(state, ballot)


def _keep(state: State, ballot: Ballot) -> None:
    if ballot.proposal and state.has_applied(ballot.proposal.transaction.id):
        ballot = replace(ballot, proposal=None)
    state.rows.put(keys.BALLOT, msgpack.encode(ballot))
    for key, _ in list(state.rows.scan(keys.PROPOSED)):
        state.rows.put(key, None)
    for number, content in enumerate(carried_content(ballot)):
        state.rows.put(keys.PROPOSED + number.to_bytes(4), msgpack.encode(content))
