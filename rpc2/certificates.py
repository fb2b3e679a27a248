"""Keys and certificates. They are Ed25519 and bare, since every handshake carries two of them.

A subject holds CN (name), OU (role) and UID (user). Bad input raises ValueError.
"""

import secrets
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.x509.oid import NameOID

from rpc2.identity import Identity, Role

MAX_NAME_BYTES = 64  # X.509's limit for a common name
_AUTHORITY_LIFETIME_S = 100 * 365 * 86400
_BACKDATING = timedelta(days=1)


def new_key() -> bytes:
    return Ed25519PrivateKey.generate().private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def new_authority(name: str) -> tuple[bytes, bytes]:
    """Return the certificate and the key of a new self-signed authority."""
    key_pem = new_key()
    key = _load_key(key_pem)
    subject = x509.Name([_attribute(NameOID.COMMON_NAME, name)])
    certificate = (
        _builder(subject, subject, key.public_key(), _new_serial(), _AUTHORITY_LIFETIME_S)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .sign(key, None)
    )
    return certificate.public_bytes(serialization.Encoding.PEM), key_pem


def signing_request(key_pem: bytes) -> bytes:
    """Prove possession of a key. The request names nobody: the authority chooses the identity."""
    builder = x509.CertificateSigningRequestBuilder().subject_name(x509.Name([]))
    return builder.sign(_load_key(key_pem), None).public_bytes(serialization.Encoding.PEM)


def issue(
    authority_pem: bytes,
    authority_key_pem: bytes,
    request_pem: bytes,
    identity: Identity,
    lifetime_s: float,
) -> bytes:
    """Certify the requested key. The serial is `identity.serial`, or random if that is 0."""
    attributes = [
        _attribute(NameOID.COMMON_NAME, identity.name),
        _attribute(NameOID.ORGANIZATIONAL_UNIT_NAME, identity.role.value),
    ]
    if identity.user:
        attributes.append(x509.NameAttribute(NameOID.USER_ID, identity.user))
    builder = _builder(
        x509.Name(attributes),
        _load_certificate(authority_pem).subject,
        _requested_key(request_pem),
        identity.serial or _new_serial(),
        lifetime_s,
    )
    return builder.sign(_load_key(authority_key_pem), None).public_bytes(serialization.Encoding.PEM)


def identity_of(certificate_pem: bytes) -> Identity:
    """Read a certificate, without verifying it."""
    certificate = _load_certificate(certificate_pem)
    fields = {attribute.oid: str(attribute.value) for attribute in certificate.subject}
    try:
        role = Role(fields[NameOID.ORGANIZATIONAL_UNIT_NAME])
        name = fields[NameOID.COMMON_NAME]
    except (KeyError, ValueError):
        raise ValueError("the certificate names no device, server or control plane") from None
    expires_s = int(certificate.not_valid_after_utc.timestamp())
    user = fields.get(NameOID.USER_ID, "")
    return Identity(role, name, user, certificate.serial_number, expires_s)


def fingerprint(certificate_pem: bytes) -> bytes:
    """The certificate's SHA-256, 32 bytes."""
    return _load_certificate(certificate_pem).fingerprint(hashes.SHA256())


def _builder(
    subject: x509.Name, issuer: x509.Name, key: Ed25519PublicKey, serial: int, lifetime_s: float
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    expiry = now + timedelta(seconds=lifetime_s)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(serial)
        .not_valid_before(min(now, expiry) - _BACKDATING)
        .not_valid_after(expiry)
    )


def _attribute(oid: x509.ObjectIdentifier, text: str) -> "x509.NameAttribute[str]":
    if not 1 <= len(text.encode()) <= MAX_NAME_BYTES:
        raise ValueError(f"a name in a certificate takes 1 to {MAX_NAME_BYTES} bytes: {text!r}")
    return x509.NameAttribute(oid, text)


def _new_serial() -> int:
    return 1 + secrets.randbelow(2**63 - 1)  # fits a signed 64-bit database column


def _requested_key(request_pem: bytes) -> Ed25519PublicKey:
    try:
        request = x509.load_pem_x509_csr(request_pem)
        key = request.public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise ValueError("not a certificate signing request in PEM form") from None
    if not isinstance(key, Ed25519PublicKey):
        raise ValueError("the signing request's key is not Ed25519")
    if not request.is_signature_valid:
        raise ValueError("the signing request is not signed by its own key")
    return key


def _load_certificate(certificate_pem: bytes) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(certificate_pem)
    except (ValueError, x509.InvalidVersion):
        raise ValueError("not a certificate in PEM form") from None


def _load_key(key_pem: bytes) -> Ed25519PrivateKey:
    try:
        key = serialization.load_pem_private_key(key_pem, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise ValueError("not an unencrypted private key in PEM form") from None
    if not isinstance(key, Ed25519PrivateKey):
        raise ValueError("the private key is not Ed25519")
    return key
