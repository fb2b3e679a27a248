"""How many transactions are in each state. Nothing else about them leaves the laptop."""

from collections import Counter

from cluster.protocol.reports import TransactionCounts
from venus_agent.control.messages.transactions import State
from venus_agent.venus import Venus


def transaction_counts(venus: Venus) -> TransactionCounts | None:
    states = Counter(transaction.state for transaction in venus.transactions.all())
    if not states:
        return None
    return TransactionCounts(
        running=states[State.RUNNING],
        pending=states[State.PENDING],
        resolving=states[State.TO_BE_RESOLVED] + states[State.RESOLVING],
        needing_repair=states[State.TO_BE_REPAIRED] + states[State.REPAIRING],
        committed=states[State.COMMITTED],
        resolved=states[State.RESOLVED],
        repaired=states[State.REPAIRED],
        dropped=states[State.ABORTED] + states[State.CANCELLED],
    )
