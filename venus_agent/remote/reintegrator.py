"""Reintegration: sending the log to the server in use, behind the programs' backs."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from typing import NamedTuple

from cluster.protocol import refusals
from cluster.protocol.reintegration import REINTEGRATE, Refusal, Reintegrate, Reintegrated
from cluster.volume.records import Remove, TreeRecord
from rpc2 import Priority, Refused
from venus_agent.cml.log import Pending, Stage
from venus_agent.cml.order import sendable, with_prerequisites
from venus_agent.local import LocalVolume
from venus_agent.remote.applied import unapplied
from venus_agent.remote.attachment import Attachment, Session
from venus_agent.remote.gathering import Gatherer
from venus_agent.remote.installer import Installer
from venus_agent.remote.policy import Policy
from venus_agent.remote.preferences import Mode
from venus_agent.remote.selection import Choice, Selector
from venus_agent.remote.uploader import Uploader
from venus_agent.remote.watching import Watcher
from venus_agent.settings import Settings
from venus_agent.tasks import Signal, Worker

log = logging.getLogger(__name__)

_CONTENT_REFUSALS = (refusals.INCOMPLETE, refusals.DAMAGED)


class Sent(NamedTuple):
    """What one batch did."""

    records: int
    content_bytes: int
    wire_bytes: int
    duration_s: float
    refusal: Refusal | None


class Reintegrator:
    def __init__(
        self,
        local: LocalVolume,
        attachment: Attachment,
        policy: Policy,
        uploader: Uploader,
        watcher: Watcher,
        settings: Settings,
    ) -> None:
        self.worker = Worker("reintegration", self._step)
        self.on_sent: list[Callable[[Sent], None]] = []
        self.on_broken_off: list[Callable[[Sent], None]] = []
        """Hears of a batch that got no verdict, or whose content was refused."""
        self._local = local
        self._log = local.log
        self._attachment = attachment
        self._policy = policy
        self._uploader = uploader
        self._watcher = watcher
        self._settings = settings
        self._rested = Signal()
        self._failure: OSError | Refused | None = None
        self._is_sending = False
        self._selector = Selector(local.log, policy, settings.batch_records)
        self._batch: list[Pending] = []
        self._uploading: asyncio.Timeout | None = None
        self._retry_at_s: float | None = None
        self._thorough = False
        self._over_quota: list[Pending] = []
        self._gatherer = Gatherer(local.log, policy, settings.batch_records)
        self._log.grew.listen(self.worker.wake)
        attachment.changed.listen(self.retry)
        attachment.changed.listen(self._refit)

    @property
    def is_over_quota(self) -> bool:
        """Whether the server in use has refused, for the quota, something that is still unsent."""
        while self._over_quota and not self._is_refused(self._over_quota[-1]):
            self._over_quota.pop()
        return bool(self._over_quota and self._attachment.session)

    def retry(self) -> None:
        """Offers refused records again."""
        self._retry_at_s = 0
        self.worker.wake()

    async def drain(self, until: Callable[[], bool] = lambda: False) -> None:
        """Offers everything so far, whatever its age. Returns early if the link is lost.

        Raises the disk error or refusal that stops all sending, as waiting could last for ever.
        """
        through = self._selector.hurried_through = self._log.last_position
        self._gatherer.hurried.fire()
        self.worker.wake()
        while self._has_work(through) and not until():
            await self._rest()

    async def drain_first(self, chosen: Choice) -> list[Pending]:
        """Offers some of the records so far, and what they depend on, ahead of all others.

        Gives those that are left, because they were refused or the link was lost.
        """
        with self._selector.favouring(chosen) as favour:
            self.reconsider()
            self.retry()
            try:
                while True:
                    left = with_prerequisites(self._log.unacknowledged(), favour)
                    may_go = self._retry_at_s == 0 or any(sendable(left, self._log.may_send))
                    if not left or not may_go or self._attachment.session is None:
                        return left
                    await self._rest()
            finally:
                self.worker.wake()  # the others may have been passed over

    def reconsider(self) -> None:
        """Breaks off the upload under way, which can resume later, and chooses anew."""
        if self._uploading and not self._uploading.expired():
            self._uploading.reschedule(0)
        self._gatherer.hurried.fire()
        self.worker.wake()

    def _refit(self) -> None:
        """A batch that was made for a LAN would keep a modem for hours, with nothing admitted."""
        if self._uploading and len(self._batch) > 1:
            size_bytes = sum(pending.size_bytes for pending in self._batch)
            if size_bytes > 4 * self._policy.batch_bytes():
                self.reconsider()

    def _is_refused(self, pending: Pending) -> bool:
        return pending.refusal is not None and self._log.holds(pending)

    def _has_work(self, through: int) -> bool:
        session = self._attachment.session
        if session is None:
            return False
        if not session.is_reconciled or self._retry_at_s == 0:
            return True
        first = next(sendable(self._log.unacknowledged(), self._log.may_send), None)
        return first is not None and first.position <= through

    async def _rest(self) -> None:
        await self._rested.wait()
        if self._failure:
            raise self._failure

    async def _step(self) -> float | None:
        self._failure = None
        try:
            return await self._send_next()
        except (OSError, Refused) as failure:
            self._failure = failure
            raise
        finally:
            self._rested.fire()

    async def _send_next(self) -> float | None:
        session = self._attachment.session
        if session is None:
            if self._is_sending:
                self._log.set_sending(False)
                self._is_sending = False
            return None
        if not session.is_reconciled:
            await self._reconcile(session)
            return 0
        self._lift_refusals()
        if not self._log.unacknowledged_count:
            self._gatherer.note_idle()
            return None
        if not self._selector.is_pressed:
            await self._gatherer.gather()
        batch, wait_s = self._selector.select()
        if not batch:
            return self._pause_s(wait_s)
        if not self._is_sending:
            self._log.set_sending(True)
            await self._local.cache.database.checkpoint()
            self._is_sending = True
            return 0
        self._batch = batch
        await self._send(session, batch)
        self._gatherer.note_sent()
        return 0

    async def _reconcile(self, session: Session) -> None:
        """Whatever another server acknowledged and this one lacks is sent again, in order."""
        acknowledged = self._log.acknowledged()
        lacking = await unapplied(session, self._local.id, [pending.id for pending in acknowledged])
        acknowledged = list(filter(self._log.holds, acknowledged))
        for pending in acknowledged:
            pending.holders = () if pending.id in lacking else (session.server,)
        self._log.set_stage(
            [pending for pending in acknowledged if not pending.holders], Stage.FROZEN
        )
        session.is_reconciled = True
        self._log.advanced.fire()

    def _lift_refusals(self) -> None:
        if self._retry_at_s is not None and self._retry_at_s <= asyncio.get_running_loop().time():
            self._retry_at_s = None
            self._over_quota.clear()
            for pending in self._log.unacknowledged():
                pending.refusal = None

    def _pause_s(self, aged_in_s: float | None) -> float | None:
        waits_s = [] if aged_in_s is None else [aged_in_s]
        if self._retry_at_s is not None:
            waits_s.append(self._retry_at_s - asyncio.get_running_loop().time())
        return max(min(waits_s), 0.01) if waits_s else None

    async def _upload(self, session: Session, records: tuple[TreeRecord, ...]) -> bytes | None:
        """None if it was broken off."""
        try:
            async with asyncio.timeout(None) as self._uploading:
                return await self._uploader.upload(session, records, self._thorough)
        except TimeoutError:
            return None
        finally:
            self._uploading = None

    async def _send(self, session: Session, batch: list[Pending]) -> None:
        loop = asyncio.get_running_loop()
        started_s, sent_bytes = loop.time(), session.connection.bytes_sent
        # Those that were never sent before can thaw again if this attempt surely fails.
        thawable = [pending for pending in batch if pending.stage is Stage.FRESH]
        records = tuple(map(self._log.record, batch))
        self._log.set_stage(thawable, Stage.FROZEN)
        reply: Reintegrated | None = None
        try:
            try:
                parcel = await self._upload(session, records)
            except Refused as refusal:
                self._refuse(
                    [p for p in batch if p.size_bytes], Refusal(refusal.code, refusal.message)
                )
                return
            if parcel is None:
                return
            async with self._attachment.turn:
                await self._watcher.cover(session)
                if session is not self._attachment.session or not all(map(self._log.holds, batch)):
                    return
                stamps = self._local.stamps
                since = stamps.stamp if session.is_validated else b""
                strong = self._policy.mode is Mode.STRONG
                request = Reintegrate(self._local.id, records, stamps.clock, since, parcel, strong)
                unsure, thawable = thawable, []
                try:
                    reply = await session.call(REINTEGRATE, request, Priority.REINTEGRATION)
                except Refused as refusal:
                    blamed = (
                        [pending for pending in batch if pending.size_bytes]
                        if parcel
                        else batch[:1]
                    )
                    self._refuse(blamed, Refusal(refusal.code, refusal.message))
                    return
                self._accept(session, batch, reply)
                thawable = [pending for pending in unsure if pending.stage is Stage.FROZEN]
        finally:
            duration_s = loop.time() - started_s
            wire_bytes = session.connection.bytes_sent - sent_bytes
            if reply is None:
                why = next((pending.refusal for pending in batch if pending.refusal), None)
                for listener in self.on_broken_off:
                    listener(Sent(0, 0, wire_bytes, duration_s, why))
            self._log.set_stage(filter(self._log.holds, thawable), Stage.FRESH)
        admitted = batch[: reply.admitted]
        content_bytes = sum(pending.size_bytes for pending in admitted)
        for listener in self.on_sent:
            listener(Sent(len(admitted), content_bytes, wire_bytes, duration_s, reply.refusal))

    def _accept(self, session: Session, batch: list[Pending], reply: Reintegrated) -> None:
        local = self._local
        admitted = list(filter(self._log.holds, batch[: reply.admitted]))
        with local.cache.database:
            for pending in admitted:
                pending.holders = reply.holders or (session.server,)
            self._log.set_stage(admitted, Stage.ACKNOWLEDGED)
            self._doubt_overtaken(admitted)
            for index in reply.surprises:
                for key in (*batch[index].rows, *batch[index].directories):
                    local.doubts.add(key)
            changes = reply.changes if session is self._attachment.session else None
            if changes:
                Installer(local).news(changes.objects, changes.names)
                session.tick = reply.position.tick
            if changes and self._watcher.is_covered():
                local.stamps.reached(reply.position)
            else:
                local.stamps.glimpsed(reply.position)
                self._attachment.mark_stale()
        if reply.refusal:
            self._refuse(batch[reply.admitted :][:1], reply.refusal)
        else:
            self._thorough = False
        if any(pending.kind is Remove for pending in admitted) and self.is_over_quota:
            self.retry()
        self._log.advanced.fire()

    def _doubt_overtaken(self, admitted: list[Pending]) -> None:
        """A directory's times and version are those of whichever change reaches it last."""
        first = next(iter(self._log.unacknowledged()), None)
        for pending in admitted:
            if first and first.position < pending.position:
                for key in filter(self._log.changes_entries_of, pending.directories):
                    self._local.doubts.add(key)

    def _refuse(self, pendings: Iterable[Pending], refusal: Refusal) -> None:
        if refusal.code in _CONTENT_REFUSALS and not self._thorough:
            self._thorough = True
            return
        self._thorough = False
        log.info("the server refused a change: %s", refusal.message)
        for pending in pendings:
            pending.refusal = refusal
            if refusal.code == refusals.QUOTA:
                self._over_quota.append(pending)
        if self._retry_at_s is None:
            self._retry_at_s = asyncio.get_running_loop().time() + self._settings.retry_s
        self._log.advanced.fire()
