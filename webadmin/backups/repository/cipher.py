"""Sealing what is stored. Without a key it only adds a checksum."""

import base64
import binascii
import secrets
from textwrap import wrap

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from webadmin.backups.repository.errors import BackupError, Damaged

KEY_BYTES = 32
_SALT_BYTES = 16
_CHECK_BYTES = 8
_NONCE = bytes(12)


def new_key() -> bytes:
    return secrets.token_bytes(KEY_BYTES)


def format_key(key: bytes) -> str:
    """For paper, or a password manager."""
    return "-".join(wrap(base64.b32encode(key).decode().rstrip("="), 4))


def parse_key(text: str) -> bytes:
    letters = "".join(text.replace("-", " ").split())
    try:
        if len(key := base64.b32decode(f"{letters}====", casefold=True)) == KEY_BYTES:
            return key
    except (binascii.Error, ValueError):
        pass
    raise BackupError("That is not a backup key: one has 13 groups of 4 letters and digits.")


class Cipher:
    """`label` says what the data is, so that one file cannot be passed off as another."""

    def __init__(self, key: bytes | None) -> None:
        self._key = key

    def seal(self, data: bytes, label: str) -> bytes:
        if self._key is None:
            return _checksum(data, label) + data
        salt = secrets.token_bytes(_SALT_BYTES)
        return salt + _once(self._key, salt).encrypt(_NONCE, data, label.encode())

    def open(self, sealed: bytes, label: str) -> bytes:
        if self._key is None:
            if _checksum(data := sealed[_CHECK_BYTES:], label) == sealed[:_CHECK_BYTES]:
                return data
            raise Damaged(f"{label} does not match its checksum.")
        try:
            salt, body = sealed[:_SALT_BYTES], sealed[_SALT_BYTES:]
            return _once(self._key, salt).decrypt(_NONCE, body, label.encode())
        except InvalidTag:
            raise Damaged(f"{label} is not as it was sealed.") from None


def _once(key: bytes, salt: bytes) -> AESGCM:
    """A key for one message, so that no number of messages can repeat a nonce."""
    return AESGCM(blake3(salt, key=key).digest())


def _checksum(data: bytes, label: str) -> bytes:
    return blake3(label.encode() + b"\0").update(data).digest(_CHECK_BYTES)
