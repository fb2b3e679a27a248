"""Connections to whichever servers serve the volumes that one request or job needs."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Self

from django.core.exceptions import ValidationError

from cluster.protocol.control import STATUS, ReplicaState, ReplicaStatus
from rpc2 import LinkDown, Refused
from webadmin.inventory.calls import Session, connect
from webadmin.inventory.models import Server, Volume
from webadmin.inventory.state import Reach, live_servers


class Unavailable(ValidationError):
    """No server can do it now. Trying again later may work."""

    status = 503


@dataclass(frozen=True)
class Replica:
    session: Session
    status: ReplicaStatus


class Sessions:
    """Dials each server at most once. Use it as a context manager."""

    def __init__(self) -> None:
        self._stack = ExitStack()
        self._reach = {live.server.pk: live.reach for live in live_servers()}
        self._replicas: dict[int, dict[int, Replica]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._stack.close()

    def replica_of(self, volume: Volume) -> Replica:
        """The preferred one that is in service. Servers that failed their last poll come last."""
        reach = self._reach
        members = [s for s in volume.vsg.members if reach.get(s.pk) is not Reach.REVOKED]
        for server in sorted(members, key=lambda s: reach.get(s.pk) is not Reach.UP):
            if server.pk not in self._replicas:
                self._replicas[server.pk] = self._dial(server)
            if replica := self._replicas[server.pk].get(volume.pk):
                return replica
        raise Unavailable(f"No server of the volume {volume} answers for it: see the overview.")

    def _dial(self, server: Server) -> dict[int, Replica]:
        try:
            session = self._stack.enter_context(connect(server))
            statuses = session.call(STATUS, None).replicas
        except (LinkDown, Refused):
            return {}
        return {s.volume: Replica(session, s) for s in statuses if s.state is ReplicaState.SERVING}
