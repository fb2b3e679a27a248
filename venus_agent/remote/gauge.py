"""How good the link to each server is: as hinted, as measured, or as remembered."""

from dataclasses import replace

from rpc2 import Estimates, Link
from venus_agent.cache.database import CacheDatabase
from venus_agent.remote.preferences import Mode, Preferences

_FACT = "estimates"
_WEAK_BELOW_BPS = 1e6
_STRONG_ABOVE_BPS = 1.5e6
_ASSUMED_BPS = 10e6
_NOTABLE_RATIO = 1.5


class Gauge:
    def __init__(
        self, database: CacheDatabase, preferences: Preferences, links: dict[str, Link]
    ) -> None:
        self._db = database
        self._preferences = preferences
        self._links = links
        self._saved = database.fact(_FACT, dict[str, Estimates], {})
        self._slow: set[str] = set()

    def estimates(self, server: str) -> Estimates:
        link = self._links.get(server)
        return link.estimates if link else replace(self._saved.get(server, Estimates()))

    def known_bps(self, server: str) -> float | None:
        """For sending. Until that is measured, the link is taken to be the same both ways."""
        estimates = self.estimates(server)
        return self._preferences.hint_bps or estimates.send_bps or estimates.receive_bps

    def send_bps(self, server: str) -> float:
        return self.known_bps(server) or _ASSUMED_BPS

    def receive_bps(self, server: str) -> float:
        measured_bps = self.estimates(server).receive_bps
        return self._preferences.hint_bps or measured_bps or self.send_bps(server)

    def is_weak(self, volume: int, server: str) -> bool:
        """Whether the volume, if it uses this server, is to spare the link."""
        mode = self._preferences.mode(volume)
        if mode is not Mode.AUTO:
            return mode is not Mode.STRONG
        if self.send_bps(server) < _WEAK_BELOW_BPS:
            self._slow.add(server)
        elif self.send_bps(server) >= _STRONG_ABOVE_BPS or self._preferences.hint_bps:
            self._slow.discard(server)
        return server in self._slow

    def remember(self) -> None:
        """So that a Venus which starts on a modem does not first treat it as a LAN."""
        now = {name: replace(link.estimates) for name, link in self._links.items()}
        if any(_differ(each, self._saved.get(name, Estimates())) for name, each in now.items()):
            self._db.set_fact(_FACT, now)
            self._saved = now


def _differ(a: Estimates, b: Estimates) -> bool:
    for pair in (a.send_bps, b.send_bps), (a.receive_bps, b.receive_bps):
        low, high = sorted(min(rate or _ASSUMED_BPS, _ASSUMED_BPS) for rate in pair)
        if high > low * _NOTABLE_RATIO:
            return True
    return False
