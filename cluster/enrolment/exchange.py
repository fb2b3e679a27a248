"""The messages of enrolment, which both sides share.

The exchange needs nothing of its transport. The token's secret is never sent: it only vouches for
one signing request. The answer is signed by the authority that the token pins, together with the
question. So the admin's web certificate may be anybody's, and no clock is consulted.
"""

import hashlib
import hmac
from typing import Annotated

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Meta, Struct

from cluster.protocol.configuration import ServerAddress

JOIN_PATH = "enrolment/join"
RENEW_PATH = "enrolment/renew"
MAX_QUESTION_BYTES = 4096
MAX_ANSWER_BYTES = 1 << 20


class JoinRequest(Struct, frozen=True):
    token_id: Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]
    request_pem: bytes
    proof: bytes
    nonce: bytes


class RenewRequest(Struct, frozen=True):
    """The signing request proves possession of the key that the authority has on record."""

    serial: Annotated[int, Meta(gt=0, le=2**63 - 1)]
    request_pem: bytes
    nonce: bytes


class Admission(Struct, frozen=True):
    certificate_pem: bytes
    renew_after_s: int
    servers: tuple[ServerAddress, ...]
    listen: str


class Answer(Struct, frozen=True):
    authority_pem: bytes
    admission: bytes
    """An `Admission` as JSON, kept as the very bytes that were signed."""
    signature: bytes


class Denial(Struct, frozen=True):
    error: str


def token_key(secret: bytes) -> bytes:
    """What the control plane keeps of a token."""
    return hashlib.sha256(b"codetta token key" + secret).digest()


def token_id(key: bytes) -> str:
    return hashlib.sha256(b"codetta token id" + key).hexdigest()


def proof(key: bytes, request_pem: bytes) -> bytes:
    return hmac.digest(key, request_pem, "sha256")


def requested_key(request_pem: bytes) -> str:
    """The key that signed the request, in hexadecimal. Raises ValueError."""
    try:
        request = x509.load_pem_x509_csr(request_pem)
        key = request.public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise ValueError("not a certificate signing request in PEM form") from None
    if not (isinstance(key, Ed25519PublicKey) and request.is_signature_valid):
        raise ValueError("the signing request is not signed by its own Ed25519 key")
    return key.public_bytes_raw().hex()


def sign(authority_pem: bytes, key_pem: bytes, question: bytes, admission: bytes) -> Answer:
    key = serialization.load_pem_private_key(key_pem, password=None)
    assert isinstance(key, Ed25519PrivateKey)
    return Answer(authority_pem, admission, key.sign(_statement(question, admission)))


def is_signed(answer: Answer, question: bytes) -> bool:
    key = x509.load_pem_x509_certificate(answer.authority_pem).public_key()
    if not isinstance(key, Ed25519PublicKey):
        return False
    try:
        key.verify(answer.signature, _statement(question, answer.admission))
    except InvalidSignature:
        return False
    return True


def _statement(question: bytes, admission: bytes) -> bytes:
    return b"codetta admission" + hashlib.sha256(question).digest() + admission
