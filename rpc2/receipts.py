"""Writes the acknowledgements from which the peer paces itself, and reads the peer's. No I/O."""

import math
from typing import NamedTuple

from rpc2.estimates import TICK_S
from rpc2.frames import Kind, pack, pack_number, unpack_number

_VOLUNTEER_EVERY_S = 1.0


class Receipt(NamedTuple):
    size_bytes: int  # newly acknowledged
    arrived_s: float  # when the last of them arrived, on the peer's clock
    held_s: float  # from then until the acknowledgement left


class Receipts:
    def __init__(self, now_s: float) -> None:
        self.is_due = False
        self._epoch_s = now_s
        self._position = self._told_position = 0
        self._arrived_ticks = self._told_ticks = 0
        self._told_s = -math.inf
        self._peer_ticks = 0

    def on_frame(self, position: int, is_ping: bool, now_s: float) -> None:
        # A ping ends one of the peer's writes, and only the end of a write can be timed.
        if is_ping or not self.is_due:
            self._position = position
            self._arrived_ticks = self._ticks(now_s)
        self.is_due |= is_ping

    def is_worth_adding(self, now_s: float) -> bool:
        """Whether to add one, unasked, to a write that leaves anyway."""
        return self._position > self._told_position and now_s - self._told_s >= _VOLUNTEER_EVERY_S

    def write(self, now_s: float) -> bytes:
        numbers = (
            self._position - self._told_position,
            self._arrived_ticks - self._told_ticks,
            self._ticks(now_s) - self._arrived_ticks,
        )
        self._told_position, self._told_ticks = self._position, self._arrived_ticks
        self._told_s = now_s
        self.is_due = False
        return pack(Kind.ACK, payload=b"".join(map(pack_number, numbers)))

    def read(self, payload: bytes) -> Receipt:
        size_bytes, position = unpack_number(payload)
        elapsed_ticks, position = unpack_number(payload, position)
        held_ticks, _ = unpack_number(payload, position)
        self._peer_ticks += elapsed_ticks
        return Receipt(size_bytes, self._peer_ticks * TICK_S, held_ticks * TICK_S)

    def _ticks(self, now_s: float) -> int:
        return round((now_s - self._epoch_s) / TICK_S)
