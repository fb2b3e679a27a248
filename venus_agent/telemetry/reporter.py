"""When a report is made: at a change of state, soon after other news, and as a heartbeat."""

import math
from collections.abc import Callable

from msgspec import msgpack

from cluster.protocol.reports import (
    HEARTBEAT_S,
    MAX_ITEMS,
    ChunkReport,
    Connectivity,
    LinkReport,
    Report,
)
from venus_agent.telemetry.conflicts import ConflictObserver
from venus_agent.telemetry.coverage import Coverage
from venus_agent.telemetry.spool import Spool
from venus_agent.telemetry.transactions import transaction_counts
from venus_agent.telemetry.volumes import VolumeObserver
from venus_agent.venus import Venus

LOOK_S = 2.0
_MIN_PERIOD_S = 4.0
_OFFLINE_PERIOD_S = 10.0
_MAX_PERIOD_S = 60.0
_MODEM_BPS = 9600
_NOTABLE_RATIO = 1.25


class Reporter:
    def __init__(self, venus: Venus, spool: Spool, on_report: Callable[[], None]) -> None:
        self.errors = 0
        """Since the last report. Whoever hears the log counts them here."""
        self._venus = venus
        self._spool = spool
        self._on_report = on_report
        self._volumes: dict[int, VolumeObserver] = {}
        self._conflicts = ConflictObserver(venus, spool)
        self._coverage = Coverage(venus)
        self._run = venus.host.rng.randbytes(6)
        self._last: Report | None = None
        self._told: object = None
        self._told_s = -math.inf
        self._started_s = self._looked_s = spool.now_s()
        self._spent_s = [0.0] * len(Connectivity)
        self._observe()
        venus.volumes.opened.listen(self._observe)

    async def look(self) -> float:
        await self._coverage.refresh()
        now_s = self._spool.now_s()
        if self._last:
            # A longer gap was spent asleep, in no state at all.
            self._spent_s[self._last.state] += min(now_s - self._looked_s, 5 * LOOK_S)
        self._looked_s = now_s
        if self._last or not self._venus.servers.settling:
            since_s = now_s - self._told_s
            has_news = since_s >= self._period_s() and self._has_news()
            was_used = any(observer.was_used for observer in self._volumes.values())
            is_due = since_s >= (_MAX_PERIOD_S if was_used else HEARTBEAT_S)
            if has_news or is_due or self._situation() != self._told:
                self.report()
        return LOOK_S

    def report(self) -> None:
        """Raises OSError."""
        venus = self._venus
        self._told, self._told_s = self._situation(), self._spool.now_s()
        if venus.host.disk.space()[1] < venus.settings.disk_reserve_bytes:
            return
        links = self._links()
        names = [link.server for link in links]
        # Should there be too many to list, those with work at risk are told of.
        observers = sorted(self._volumes.values(), key=_urgency)[:MAX_ITEMS]
        chunks: list[ChunkReport] = []
        for observer in observers:
            chunks += observer.take_chunks(MAX_ITEMS - len(chunks))
        connected_s, weak_s, disconnected_s = (int(spent_s) for spent_s in self._spent_s)
        self._spent_s = [spent_s % 1 for spent_s in self._spent_s]
        self._last = Report(
            self._run,
            self._last.number + 1 if self._last else 0,
            (connected_s, weak_s, disconnected_s),
            links,
            tuple(observer.report(names) for observer in observers),
            self._coverage.report(),
            tuple(chunks),
            self._conflicts.take(),
            self.errors,
            round((self._told_s - self._started_s) * 1000),
            transaction_counts(venus),
        )
        self.errors = 0
        self._spool.add(msgpack.encode(self._last))
        self._on_report()

    def _observe(self) -> None:
        for volume in self._venus.volumes:
            if volume.id not in self._volumes:
                self._volumes[volume.id] = VolumeObserver(self._venus, volume, self._spool)

    def _situation(self) -> object:
        return [(observer.state, observer.avsg) for observer in self._volumes.values()]

    def _period_s(self) -> float:
        """A slow link gets fewer and fuller reports."""
        rates_bps = [self._venus.servers.gauge.send_bps(link.server) for link in self._links()]
        if not rates_bps:
            return _OFFLINE_PERIOD_S
        return min(max(_MAX_PERIOD_S * _MODEM_BPS / max(rates_bps), _MIN_PERIOD_S), _MAX_PERIOD_S)

    def _has_news(self) -> bool:
        last = self._last
        if last is None or self.errors or self._conflicts.has_news:
            return True
        return (
            any(observer.has_news for observer in self._volumes.values())
            or self._coverage.counts != (last.cache.hoarded_files, last.cache.missing_files)
            or transaction_counts(self._venus) != last.transactions
            or any(map(_differ, self._links(), last.links))
        )

    def _links(self) -> tuple[LinkReport, ...]:
        servers, links = self._venus.servers, []
        for name in filter(servers.connection, servers.links):
            known = servers.gauge.estimates(name)
            figures = (known.rtt_s or 0) * 1e6, known.send_bps or 0, known.receive_bps or 0
            links.append(LinkReport(name, *map(round, figures)))
        return tuple(links[:MAX_ITEMS])


def _urgency(observer: VolumeObserver) -> tuple[bool, bool]:
    return not observer.volume.local.log.unacknowledged_count, not (
        observer.has_news or observer.was_used
    )


def _differ(a: LinkReport, b: LinkReport) -> bool:
    pairs = (a.send_bps, b.send_bps), (a.receive_bps, b.receive_bps)
    return any(max(pair) > min(pair) * _NOTABLE_RATIO for pair in pairs)
