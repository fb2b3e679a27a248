"""Calls and bulk streams in both directions over one TLS connection. See docs/rpc2.md."""

from rpc2.errors import LinkDown, Refused
from rpc2.identity import Credentials, Identity, Role

__all__ = ["Credentials", "Identity", "LinkDown", "Refused", "Role"]
