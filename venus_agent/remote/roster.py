"""Which servers are dialled. A link that nobody needs rests: it costs no handshake and no ping."""

import asyncio
from collections.abc import Callable, Coroutine, Iterable
from typing import Any

from rpc2 import Link
from venus_agent.remote.gauge import Gauge
from venus_agent.tasks import Signal, Tasks

_HEAD_START_S = 3.0
_MAX_HEAD_START_S = 10.0
_HANDSHAKE_BITS = 8 * 2500
_HANDSHAKE_TRIPS = 3
_LINGER_S = 30.0
"""An open connection is worth keeping for this long, in case it is needed again."""


class Roster:
    """`needed` gives the servers that should be connected now, the preferred one first."""

    def __init__(
        self,
        links: dict[str, Link],
        make_link: Callable[[str], Link],
        needed: Callable[[], Iterable[str]],
        is_greeted: Callable[[str], object],
        gauge: Gauge,
        changed: Signal,
        tasks: Tasks,
    ) -> None:
        self._links = links
        self._make_link = make_link
        self._needed = needed
        self._is_greeted = is_greeted
        self._gauge = gauge
        self._changed = changed
        self._tasks = tasks
        self._is_on = False
        self._leader: Link | None = None
        self._needed_s: dict[str, float] = {}
        """For each link that is not resting, when it was last needed."""
        self._attempts = 0

    @property
    def settling(self) -> bool:
        return self._attempts > 0

    def is_dialled(self, name: str) -> bool:
        return name in self._needed_s

    def is_resting(self, name: str) -> bool:
        return self._is_on and name not in self._needed_s

    def start(self) -> None:
        if not self._is_on:
            self._is_on = True
            if first := next(iter(self._needed()), None):
                self._lead_with(self._dial(first), probe=False)

    def stop(self) -> None:
        self._is_on, self._leader = False, None
        for name in list(self._needed_s):
            self.rest(name)

    def rest(self, name: str) -> None:
        if self._needed_s.pop(name, None) is not None:
            self._links[name].stop()

    def lost(self, link: Link) -> None:
        """The server in use gets a chance to return before resting links are roused."""
        has_resting = any(map(self.is_resting, self._needed()))
        if has_resting and not self._leader:
            self._lead_with(link, probe=True)

    def review(self) -> None:
        if not self._is_on or self._leader:
            return
        now_s = asyncio.get_running_loop().time()
        for name in self._needed():
            if name not in self._needed_s:
                self.attempt(self._dial(name).settled())
            self._needed_s[name] = now_s
        for name, needed_s in list(self._needed_s.items()):
            if now_s > needed_s + (_LINGER_S if self._is_greeted(name) else 0):
                self.rest(name)

    def attempt(self, work: Coroutine[Any, Any, None]) -> None:
        """Until it ends, it is too early to say "offline"."""

        def end(_: object) -> None:
            self._attempts -= 1
            self._changed.fire()

        self._attempts += 1
        self._tasks.spawn(work).add_done_callback(end)

    def _dial(self, name: str) -> Link:
        if name not in self._links:
            self._links[name] = self._make_link(name)
        self._needed_s[name] = asyncio.get_running_loop().time()
        self._links[name].start()
        return self._links[name]

    def _lead_with(self, link: Link, probe: bool) -> None:
        self._leader = link
        self.attempt(self._give_head_start(link, probe))

    async def _give_head_start(self, link: Link, probe: bool) -> None:
        """A handshake takes seconds on a modem, so one server has the link to itself."""
        loop = asyncio.get_running_loop()
        until_s = loop.time() + self._head_start_s(link)
        outcome = self._tasks.spawn(_first_outcome(link, probe))
        await asyncio.wait([outcome], timeout=until_s - loop.time())
        while link.connection and not self._is_greeted(link.name) and loop.time() < until_s:
            await self._changed.wait(until_s - loop.time())
        if self._leader is link:
            self._leader = None
            self.review()
        await outcome

    def _head_start_s(self, link: Link) -> float:
        sending_s = _HANDSHAKE_BITS / self._gauge.send_bps(link.name)
        waiting_s = _HANDSHAKE_TRIPS * (link.estimates.rtt_s or 0)
        return min(_HEAD_START_S + sending_s + waiting_s, _MAX_HEAD_START_S)


async def _first_outcome(link: Link, probe: bool) -> None:
    await (link.probe() if probe else link.settled())
