"""How a laptop or a server gets its certificate from the control plane, and keeps it fresh."""

from cluster.enrolment.client import join, renew
from cluster.enrolment.errors import EnrolmentError, NotJoined
from cluster.enrolment.membership import Membership, load, renewal_due, store

__all__ = [
    "EnrolmentError",
    "Membership",
    "NotJoined",
    "join",
    "load",
    "renew",
    "renewal_due",
    "store",
]
