"""How the servers of a VSG certify transactions. docs/replication.md says why it is safe."""

from cluster.protocol.peers import Vector
from cluster.protocol.reintegration import Refusal
from cluster.volume.objects import Value
from cluster.volume.records import Origin, Term, Transaction
from rpc2 import Procedure


class Canvass(Value, frozen=True):
    volume: int
    term: Term
    vsg: tuple[str, ...]
    """A server that knows of other members refuses."""
    entries: Vector = {}
    """For `RENEW`: what the voter must hold before it agrees."""


class Vote(Value, frozen=True):
    agrees: bool
    promised: Term
    lessee: str = ""
    """The server to which the voter's lease runs."""
    vector: Vector = {}
    """For `ELECT`: all that the voter had when it promised."""


ELECT = Procedure(64, "elect", Canvass, Vote)
"""Asks for a durable promise to agree to nothing from an earlier term."""

RENEW = Procedure(65, "renew", Canvass, Vote)
"""Asks for a lease, and whether the voter holds some entries with its promise unbroken."""


class Submission(Value, frozen=True):
    volume: int
    transaction: Transaction
    origin: Origin
    names: tuple[str, ...] | None
    """The user and their groups, or None for the control plane."""
    is_rehearsal: bool
    entries: Vector = {}
    """What the certifier must hold first, since the client may have built on it."""
    clock: int = 0
    hops: int = 0


class Ruling(Value, frozen=True):
    refusal: Refusal | None = None


CERTIFY = Procedure(66, "certify", Submission, Ruling)
"""Passes a client's transaction on towards the certifier."""
