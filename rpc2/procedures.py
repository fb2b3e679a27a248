"""What can be called, and how its bodies are written."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Generic, TypeVar

import msgspec
import zstandard

from rpc2.errors import ProtocolError, Refused
from rpc2.limits import KIB, MAX_MESSAGE_BYTES, MAX_REASON_CHARS

Req = TypeVar("Req")
Rep = TypeVar("Rep")
T = TypeVar("T")

_MIN_COMPRESSED_BYTES = 200
_FAST_LINK_BPS = 300e6  # above this, compressing takes longer than sending
_SLOW_LINK_BPS = 1e6
_REFUSAL = msgspec.msgpack.Decoder(tuple[str, str])


class Priority(IntEnum):
    FOREGROUND = 0
    REINTEGRATION = 1
    HOARDING = 2
    TELEMETRY = 3


@dataclass(frozen=True)
class Procedure(Generic[Req, Rep]):
    """Only the number crosses the wire. Both types are anything that msgspec can decode."""

    number: int
    name: str
    request_type: type[Req]
    reply_type: type[Rep]

    def decode_request(self, body: bytes) -> Req:
        return _decode(self._request_decoder, body, "bad-request", f"request to {self.name}")

    def decode_reply(self, body: bytes) -> Rep:
        return _decode(self._reply_decoder, body, "bad-reply", f"reply from {self.name}")

    @cached_property
    def _request_decoder(self) -> msgspec.msgpack.Decoder[Req]:
        return msgspec.msgpack.Decoder(self.request_type)

    @cached_property
    def _reply_decoder(self) -> msgspec.msgpack.Decoder[Rep]:
        return msgspec.msgpack.Decoder(self.reply_type)


def _decode(decoder: msgspec.msgpack.Decoder[T], body: bytes, code: str, what: str) -> T:
    try:
        return decoder.decode(body)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Refused(code, f"malformed {what}: {error}") from None


def encode(value: object) -> bytes:
    body = msgspec.msgpack.encode(value)
    if len(body) > MAX_MESSAGE_BYTES:
        message = f"a message of {len(body)} bytes is over the limit of {MAX_MESSAGE_BYTES}"
        raise Refused("too-large", message)
    return body


def encode_refusal(refusal: Refused) -> bytes:
    # A message may quote a file name that is not UTF-8.
    texts = (str(refusal.code), str(refusal.message))
    return encode([text[:MAX_REASON_CHARS].encode(errors="replace").decode() for text in texts])


def decode_refusal(body: bytes) -> Refused:
    try:
        return Refused(*_decode(_REFUSAL, body, "bad-reply", "refusal"))
    except Refused as malformed:
        return malformed


def compress(body: bytes, link_bps: float | None) -> tuple[bytes, bool]:
    """Return what to send, and whether it is compressed."""
    link_bps = link_bps or _SLOW_LINK_BPS
    if len(body) < _MIN_COMPRESSED_BYTES or link_bps > _FAST_LINK_BPS:
        return body, False
    # This runs on the event loop, so only small bodies get the slower level.
    level = 9 if link_bps < _SLOW_LINK_BPS and len(body) <= 256 * KIB else 3
    packed = zstandard.compress(body, level)
    return (packed, True) if len(packed) < len(body) else (body, False)


def decompress(packed: bytes) -> bytes:
    try:
        if not 0 <= zstandard.frame_content_size(packed) <= MAX_MESSAGE_BYTES:
            raise ProtocolError(f"a message may unpack to more than {MAX_MESSAGE_BYTES} bytes")
        return zstandard.decompress(packed)
    except zstandard.ZstdError as error:
        raise ProtocolError(f"a message does not unpack: {error}") from None
