"""What there is to tell of one volume."""

from dataclasses import astuple

from msgspec import structs

from cluster.protocol.reports import (
    MAX_AGE_S,
    MAX_AMOUNT,
    ChunkReport,
    Connectivity,
    Usage,
    VolumeReport,
)
from venus_agent.remote.reintegrator import Sent
from venus_agent.telemetry.spool import Spool
from venus_agent.venus import Venus
from venus_agent.volume import Volume

_LISTED_CHUNKS = 8
"""For each report. A fast link makes hundreds in a second, and the rest are told as one."""
_SUMMED = (
    "duration_ms",
    "records",
    "content_bytes",
    "novel_bytes",
    "wire_bytes",
    "cancelled_records",
    "cancelled_bytes",
    "batches",
)


class VolumeObserver:
    def __init__(self, venus: Venus, volume: Volume, spool: Spool) -> None:
        self.volume = volume
        self._venus = venus
        self._spool = spool
        self._log = volume.local.log
        self._chunks: list[tuple[float, ChunkReport]] = []
        self._counts = (0,) * len(astuple(volume.meters))
        self._totals = (0, 0, 0)
        self._revision = self._log.revision
        self._had_backlog = False
        self._oldest_s: tuple[int, float] | None = None
        """The first unsent record's position, and when it was made."""
        volume.reintegrator.on_sent.append(self._on_sent)
        volume.reintegrator.on_broken_off.append(lambda sent: self._on_sent(sent, "interrupted"))

    @property
    def state(self) -> Connectivity:
        return Connectivity[self.volume.policy.state().name]

    @property
    def avsg(self) -> list[str]:
        return [session.server for session in self.volume.attachment.avsg()]

    @property
    def has_news(self) -> bool:
        return self._revision != self._log.revision or bool(self._chunks)

    @property
    def was_used(self) -> bool:
        return self._counts != astuple(self.volume.meters)

    def report(self, links: list[str]) -> VolumeReport:
        log, counts = self._log, astuple(self.volume.meters)
        is_idle = not (self.has_news or self.was_used or self._had_backlog or len(log))
        usage = Usage(*(now - then for now, then in zip(counts, self._counts, strict=True)))
        self._counts, self._revision = counts, log.revision
        drafts = self.volume.local.cache.drafts.all()
        closed = [d.size for d in drafts if d.header.volume == self.volume.id and d.was_closed]
        self._had_backlog = bool(log.unacknowledged_count or closed)
        return VolumeReport(
            self.volume.id,
            self.state,
            tuple(links.index(name) for name in self.avsg if name in links),
            None if is_idle else usage,
            log.unacknowledged_count + len(closed),
            min(log.unacknowledged_bytes + sum(closed), MAX_AMOUNT),
            self._oldest_change_s(),
            sum(pending.refusal is not None for pending in log.unacknowledged()),
        )

    def take_chunks(self, limit: int) -> list[ChunkReport]:
        taken, self._chunks = self._chunks[:limit], self._chunks[limit:]
        return [structs.replace(chunk, age_s=self._spool.age_s(at_s)) for at_s, chunk in taken]

    def _oldest_change_s(self) -> int:
        first = next(iter(self._log.unacknowledged()), None)
        if first is None:
            return 0
        if self._oldest_s is None or self._oldest_s[0] != first.position:
            # Only the wall clock reaches back past a restart. It is asked once for each record.
            age_s = (self._venus.host.now_ns() - self._log.record(first).time_ns) / 1e9
            self._oldest_s = first.position, self._spool.now_s() - min(max(age_s, 0), MAX_AGE_S)
        return self._spool.age_s(self._oldest_s[1])

    def _on_sent(self, sent: Sent, failure: str = "") -> None:
        optimiser, session = self.volume.recorder.optimiser, self.volume.attachment.session
        totals = (
            optimiser.cancelled_records,
            optimiser.cancelled_bytes,
            self.volume.uploader.whole_bytes,
        )
        records, size_bytes, whole_bytes = (
            now - then for now, then in zip(totals, self._totals, strict=True)
        )
        self._totals = totals
        estimates = self._venus.servers.gauge.estimates(session.server if session else "")
        chunk = ChunkReport(
            self.volume.id,
            0,
            round(sent.duration_s * 1000),
            round(estimates.send_bps or estimates.receive_bps or 0),
            sent.records,
            min(sent.content_bytes, MAX_AMOUNT),
            min(sent.content_bytes, max(whole_bytes, sent.wire_bytes)),
            sent.wire_bytes,
            records,
            min(size_bytes, MAX_AMOUNT),
            sent.refusal.code if sent.refusal else failure,
        )
        if len(self._chunks) >= _LISTED_CHUNKS:
            _, last = self._chunks.pop()
            sums = {name: getattr(last, name) + getattr(chunk, name) for name in _SUMMED}
            chunk = structs.replace(chunk, failure=chunk.failure or last.failure, **sums)
        self._chunks.append((self._spool.now_s(), chunk))
