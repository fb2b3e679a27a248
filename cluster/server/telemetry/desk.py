"""Where laptops leave their reports, and the control plane picks them up. It has no timer."""

import asyncio
from collections import Counter
from dataclasses import astuple

from msgspec import DecodeError, msgpack

from cluster.host import Host
from cluster.protocol import refusals
from cluster.protocol.reports import (
    COLLECT_REPORTS,
    MAX_SUBMISSION_BYTES,
    SUBMIT_REPORTS,
    TOO_MANY,
    Collected,
    Cursor,
    ServerCounts,
    Submission,
    read_report,
)
from cluster.server.gate import Gate
from cluster.server.routes import CONTROL
from cluster.server.settings import Settings
from cluster.server.storage.space import Space
from cluster.server.telemetry.spool import Spool
from cluster.server.volumes import Volumes
from rpc2 import Call, Refused, Role, Service

ALLOWED_BYTES_PER_S = 4 * 1024
BURST_BYTES = 256 * 1024
_CALL_BYTES = 1024
"""What a call is charged beyond its size, so that a flood of empty ones is one too."""

_decode = msgpack.Decoder(Submission).decode


class Desk:
    def __init__(self, gate: Gate, volumes: Volumes, host: Host, settings: Settings) -> None:
        self._gate = gate
        self._volumes = volumes
        self._rng = host.rng
        self._space = Space(host.disk, settings.reserve_bytes)
        self._spool = Spool(host)
        self._epoch = b""
        self._dropped: Counter[str] = Counter()
        self._paid_up_s: dict[str, float] = {}

    def add_routes(self, service: Service) -> None:
        service.add(SUBMIT_REPORTS, self._submit)
        service.add(COLLECT_REPORTS, self._collect)

    def close(self) -> None:
        self._spool.close()

    async def _submit(self, call: Call, request: bytes) -> None:
        device = self._gate.admit(call, (Role.DEVICE,)).device
        if len(request) > MAX_SUBMISSION_BYTES:
            message = f"a submission may have {MAX_SUBMISSION_BYTES} bytes"
            raise self._drop(device, refusals.INVALID, message)
        if not self._may_spend(device, len(request) + _CALL_BYTES):
            message = f"a device may report {ALLOWED_BYTES_PER_S} bytes a second"
            raise self._drop(device, TOO_MANY, message)
        try:
            submission = _decode(request)
        except (DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise self._drop(device, refusals.INVALID, f"malformed reports: {error}") from None
        sound = [(age_s, body) for age_s, body in submission.reports if read_report(body)]
        if self._space.is_full:
            raise Refused(refusals.NO_SPACE, "the server's disk is full")
        try:
            if sound and not self._spool.add(call.peer, submission.release, sound):
                raise Refused(TOO_MANY, "the control plane has not collected the earlier reports")
        except OSError as error:
            raise Refused(refusals.UNAVAILABLE, f"reports cannot be kept: {error}") from error
        if bad := len(submission.reports) - len(sound):
            self._dropped[device] += bad

    async def _collect(self, call: Call, cursor: Cursor) -> Collected:
        self._gate.admit(call, CONTROL)
        self._epoch = self._epoch or self._rng.randbytes(8)
        try:
            # An earlier start's position may mean other reports, if the folder was rolled back.
            position = cursor.position if cursor.epoch == self._epoch else 0
            page, end, more = self._spool.page_after(position)
        except OSError as error:
            self._epoch = b""
            raise Refused(refusals.UNAVAILABLE, f"reports cannot be read: {error}") from error
        meters = [astuple(volume.replica.meters) for volume in self._volumes]
        return Collected(
            Cursor(self._epoch, end),
            tuple(page),
            more,
            sum(volume.callbacks.count for volume in self._volumes),
            ServerCounts(*map(sum, zip(*meters, strict=True))),
            dict(self._dropped),
        )

    def _may_spend(self, device: str, size_bytes: int) -> bool:
        now_s = asyncio.get_running_loop().time()
        until_s = max(self._paid_up_s.get(device, now_s), now_s) + size_bytes / ALLOWED_BYTES_PER_S
        if until_s > now_s + BURST_BYTES / ALLOWED_BYTES_PER_S:
            return False
        self._paid_up_s[device] = until_s
        return True

    def _drop(self, device: str, code: str, message: str) -> Refused:
        self._dropped[device] += 1
        return Refused(code, message)
