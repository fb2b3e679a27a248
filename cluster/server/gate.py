"""Who may call. Certificates prove an identity; the configuration says whether it still counts."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from cluster.protocol import refusals
from cluster.protocol.configuration import Configuration
from cluster.volume import acl
from rpc2 import Call, Identity, Refused, Role


@dataclass(frozen=True, slots=True)
class Caller:
    call: Call
    names: tuple[str, ...] | None
    """A user and their groups. None, for the control plane and for servers, passes every ACL."""

    @property
    def device(self) -> str:
        return self.call.peer.name

    def rights(self, grants: acl.Acl) -> int:
        return rights_of(grants, self.names)


@dataclass(frozen=True, slots=True)
class Principal:
    """A caller as another server vouches for them."""

    device: str
    names: tuple[str, ...] | None

    def rights(self, grants: acl.Acl) -> int:
        return rights_of(grants, self.names)


def rights_of(grants: acl.Acl, names: tuple[str, ...] | None) -> int:
    return acl.ALL if names is None else acl.rights_of(grants, names)


class Gate:
    def __init__(self, now_ns: Callable[[], int]) -> None:
        self._now_ns = now_ns
        self._revoked: frozenset[int] = frozenset()
        self._names: dict[str, tuple[str, ...]] | None = None

    def configure(self, configuration: Configuration) -> None:
        self._revoked = frozenset(configuration.revoked_serials)
        self._names = {a.name: (a.name, *a.groups) for a in configuration.accounts}

    def objection(self, peer: Identity) -> str:
        """Why this peer may do nothing at all, if that is so."""
        if peer.serial in self._revoked:
            return f"the certificate of {peer.name} is revoked"
        if peer.role is Role.DEVICE and self._names is not None and peer.user not in self._names:
            return f"the user {peer.user} may not connect"
        return ""

    def admit(self, call: Call, roles: Collection[Role]) -> Caller:
        peer = call.peer
        if peer.role not in roles:
            raise Refused(refusals.UNAUTHORISED, f"this call is not for the {peer.role} role")
        if objection := self.objection(peer):
            raise Refused(refusals.UNAUTHORISED, objection)
        if peer.role is not Role.DEVICE:
            return Caller(call, None)
        if self._names is None:
            raise Refused(refusals.UNAVAILABLE, "this server has no configuration yet")
        if 0 < peer.expires_s <= self._now_ns() // 10**9:
            raise Refused(refusals.EXPIRED, f"the certificate of {peer.name} must be renewed")
        return Caller(call, self._names[peer.user])
