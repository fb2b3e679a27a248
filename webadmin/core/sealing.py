"""Secrets at rest. The key comes from `site.json`, so a copy of the database alone opens none."""

import base64

from cryptography.fernet import Fernet, InvalidToken
from django.core.exceptions import ImproperlyConfigured
from django.utils.crypto import salted_hmac


def seal(secret: bytes) -> str:
    return _cipher().encrypt(secret).decode()


def unseal(sealed: str) -> bytes:
    try:
        return _cipher().decrypt(sealed)
    except InvalidToken:
        raise ImproperlyConfigured(
            "the database was sealed with another site.json: copy it from the control plane's "
            "first host, or from its backup"
        ) from None


def _cipher() -> Fernet:
    key = salted_hmac("codetta sealing", "", algorithm="sha256").digest()
    return Fernet(base64.urlsafe_b64encode(key))
