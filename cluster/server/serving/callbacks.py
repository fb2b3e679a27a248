"""Promises to tell clients, once, when a volume changes."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass

from cluster.protocol.caching import BREAK, Break, Watch
from cluster.server.storage.replica import Commit, Replica
from cluster.server.tasks import Task, Tasks
from cluster.volume import keys
from cluster.volume.ids import Fid
from cluster.volume.state import State
from rpc2 import Connection, LinkDown, Refused

_STRONG_RTT_S = 0.1
_STRONG_BPS = 1e6


async def send_break(connection: Connection, notice: Break) -> None:
    """A client that does not get it has lost its connection, and with it every callback."""
    with suppress(LinkDown, Refused):
        await connection.call(BREAK, notice)


@dataclass(slots=True)
class _Client:
    has_callback: bool = False
    directories: set[Fid] | None = None
    is_narrowed: bool = False

    def cares_for(self, key: bytes, homes: list[Fid] | None) -> bool:
        if not self.is_narrowed or self.directories is None or homes is None:
            return True
        return keys.fid_in(key) in self.directories or not self.directories.isdisjoint(homes)


class Callbacks:
    def __init__(self, volume: int, replica: Replica, tasks: Tasks, max_directories: int) -> None:
        self._volume = volume
        self._replica = replica
        self._tasks = tasks
        self._max_directories = max_directories
        self._clients: dict[Connection, _Client] = {}
        self._due: dict[Connection, None] = {}
        replica.listeners.append(self._on_commit)

    @property
    def connections(self) -> list[Connection]:
        return list(self._clients)

    @property
    def count(self) -> int:
        return sum(client.has_callback for client in self._clients.values())

    def grant(self, connection: Connection) -> None:
        """The client is being told of everything up to now."""
        self._client(connection).has_callback = True
        self._due.pop(connection, None)

    def watch(self, connection: Connection, request: Watch) -> None:
        client = self._client(connection)
        client.directories = client.directories or set()
        client.directories.update(request.directories or ())
        client.is_narrowed |= request.complete
        if request.directories is None or len(client.directories) > self._max_directories:
            client.directories, client.is_narrowed = None, False

    def note_listed(self, connection: Connection, directory: Fid) -> None:
        client = self._clients.get(connection)
        if client and client.directories is not None:
            self.watch(connection, Watch(self._volume, (directory,), complete=False))

    def concerns(self, connection: Connection, key: bytes) -> bool:
        client = self._clients.get(connection)
        if client is None or not client.is_narrowed:
            return True
        return client.cares_for(key, _homes(self._replica.state, key))

    def break_all(self) -> None:
        self._break([c for c, client in self._clients.items() if client.has_callback])

    def flush(self, urgent: bool = False) -> dict[Connection, Task]:
        """Sends the breaks that are due. Returns those that a strong writer should wait for."""
        due, self._due = self._due, {}
        self._replica.meters.breaks += len(due)
        awaited = {}
        for connection in due:
            notice = Break(self._volume, urgent and _is_well_connected(connection))
            task = self._tasks.spawn(send_break(connection, notice), "break a callback")
            if notice.urgent:
                awaited[connection] = self._tasks.spawn(_answer(connection, task), "await a client")
        return awaited

    def _client(self, connection: Connection) -> _Client:
        if connection not in self._clients:
            self._clients[connection] = _Client()
            connection.on_close(self._forget)
        return self._clients[connection]

    def _forget(self, connection: Connection) -> None:
        self._clients.pop(connection, None)

    def _on_commit(self, commit: Commit) -> None:
        if not self._replica.is_whole:
            self.break_all()
        elif commit.visible:
            holders = {c: client for c, client in self._clients.items() if client.has_callback}
            homes = {}
            if any(client.is_narrowed for client in holders.values()):
                homes = {key: _homes(self._replica.state, key) for key in commit.visible}
            self._break(
                [
                    connection
                    for connection, client in holders.items()
                    if any(client.cares_for(key, homes.get(key)) for key in commit.visible)
                ]
            )
        elif keys.SNAPSHOTS in commit.after:
            self.break_all()

    def _break(self, connections: list[Connection]) -> None:
        """In the loop's next turn, so that a reply which tells the changes can spare the break."""
        if connections and not self._due:
            asyncio.get_running_loop().call_soon(self.flush)
        for connection in connections:
            self._clients[connection].has_callback = False
            self._due[connection] = None


def _homes(state: State, key: bytes) -> list[Fid] | None:
    """The directories, besides the key's own fid, whose watchers it concerns. None is all."""
    if key[:1] == keys.ENTRY:
        return None if state.rows.get(keys.CONFLICT + key[1:]) else []
    if key[:1] == keys.OBJECT:
        trace = None if (obj := state.object(keys.fid_in(key))) else state.trace(keys.fid_in(key))
        if obj := obj or (trace.remains if trace else None):
            return [link.directory for link in obj.links]
    return None


async def _answer(connection: Connection, delivery: Task) -> None:
    """Ends with the delivery, or once a client that was never timed proves to be far away."""
    with suppress(TimeoutError, LinkDown):
        if connection.estimates.rtt_s is None:
            async with asyncio.timeout(_STRONG_RTT_S):
                await connection.ping()
        await asyncio.wait([delivery])


def _is_well_connected(connection: Connection) -> bool:
    known = connection.estimates
    return (known.rtt_s or 0) <= _STRONG_RTT_S and (known.send_bps or _STRONG_BPS) >= _STRONG_BPS
