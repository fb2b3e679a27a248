"""Calls and bulk streams in both directions over one TLS connection. See docs/rpc2.md."""

from rpc2.calling import Stream
from rpc2.connection import Connection, multi_call
from rpc2.errors import LinkDown, Refused
from rpc2.estimates import Estimates
from rpc2.identity import Credentials, Identity, Role
from rpc2.limits import MAX_MESSAGE_BYTES, MAX_PART_BYTES
from rpc2.link import Link
from rpc2.network import Listener, Network, join_address, split_address
from rpc2.procedures import Priority, Procedure
from rpc2.service import Call, Service
from rpc2.tcp import TlsNetwork

__all__ = [
    "MAX_MESSAGE_BYTES",
    "MAX_PART_BYTES",
    "Call",
    "Connection",
    "Credentials",
    "Estimates",
    "Identity",
    "Link",
    "LinkDown",
    "Listener",
    "Network",
    "Priority",
    "Procedure",
    "Refused",
    "Role",
    "Service",
    "Stream",
    "TlsNetwork",
    "join_address",
    "multi_call",
    "split_address",
]
