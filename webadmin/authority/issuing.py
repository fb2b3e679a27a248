"""All use of the authority's key."""

import secrets
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from django.core.exceptions import ImproperlyConfigured
from django.utils import timezone

from cluster.enrolment import exchange
from rpc2 import Credentials, Identity, Role, certificates
from webadmin.authority.models import Authority, Certificate
from webadmin.core.sealing import seal, unseal

CONTROL_NAME = "control"
LIFETIMES = {
    Role.DEVICE: timedelta(days=365),  # half of it is how long the admin may be down unnoticed
    Role.SERVER: timedelta(days=3650),
    Role.CONTROL: timedelta(days=7),
}


@dataclass(frozen=True)
class Issued:
    certificate: Certificate
    pem: bytes
    renew_after_s: int


def ensure_authority() -> None:
    """Makes it if there is none, and proves that this site can use it."""
    if not Authority.objects.exists():
        # The name is in every handshake, four times, and only has to differ between clusters.
        certificate_pem, key_pem = certificates.new_authority(secrets.token_hex(4))
        fields = {"certificate_pem": certificate_pem.decode(), "sealed_key": seal(key_pem)}
        Authority.objects.get_or_create(pk=1, defaults=fields)
    _key_pair()


def fingerprint() -> bytes:
    return certificates.fingerprint(_key_pair()[0])


def certify(request_pem: bytes, identity: Identity) -> Issued:
    """Renews if `identity` has a serial. Raises ValueError for a bad request."""
    lifetime_s = LIFETIMES[identity.role].total_seconds()
    pem = certificates.issue(*_key_pair(), request_pem, identity, lifetime_s)
    issued = certificates.identity_of(pem)
    expiry = {"expires_at": datetime.fromtimestamp(issued.expires_s, UTC)}
    holder = {"role": issued.role, "name": issued.name, "user": issued.user}
    certificate, _ = Certificate.objects.update_or_create(
        serial=issued.serial,
        defaults=expiry,
        create_defaults={**expiry, **holder, "public_key": exchange.requested_key(request_pem)},
    )
    return Issued(certificate, pem, int(issued.expires_s - lifetime_s / 2))


def revoke(certificate: Certificate) -> None:
    """Servers hear of it with the next configuration."""
    if certificate.revoked_at is None:
        certificate.revoked_at = timezone.now()
        certificate.save(update_fields=["revoked_at"])


def sign_answer(question: bytes, admission: bytes) -> exchange.Answer:
    return exchange.sign(*_key_pair(), question, admission)


def control_credentials() -> Credentials:
    """New at each call and never stored, so there is nothing to renew or to steal."""
    authority_pem, authority_key_pem = _key_pair()
    key_pem = certificates.new_key()
    certificate_pem = certificates.issue(
        authority_pem,
        authority_key_pem,
        certificates.signing_request(key_pem),
        Identity(Role.CONTROL, CONTROL_NAME),
        LIFETIMES[Role.CONTROL].total_seconds(),
    )
    return Credentials(authority_pem, certificate_pem, key_pem)


def _key_pair() -> tuple[bytes, bytes]:
    if (authority := Authority.objects.first()) is None:
        raise ImproperlyConfigured("the cluster has no authority yet: run `codetta init`")
    return authority.certificate_pem.encode(), unseal(authority.sealed_key)
