"""Handing out tokens, and certificates for them."""

import hmac
import secrets
from datetime import timedelta

from django.conf import settings
from django.db import transaction
from django.utils import timezone

from cluster.enrolment import exchange
from cluster.enrolment.exchange import Admission, JoinRequest, RenewRequest
from cluster.enrolment.tokens import SECRET_BYTES, Token
from rpc2 import Identity, Role
from webadmin.accounts.models import User
from webadmin.audit.log import audit
from webadmin.authority import issuing
from webadmin.core.sealing import seal, unseal
from webadmin.enrolment.models import EnrolmentToken
from webadmin.inventory.configuration import server_addresses
from webadmin.inventory.models import Device, Server

TOKEN_LIFETIME = timedelta(days=1)

_ASK_AGAIN = "get a new token from the admin"


class Denied(Exception):
    """Its message is shown to whoever tried."""


@transaction.atomic
def issue_token(
    member: Server | Device, user: User | None = None, lifetime: timedelta = TOKEN_LIFETIME
) -> str:
    """Replaces the member's unused tokens. Its present certificate holds until this one is used."""
    secret = secrets.token_bytes(SECRET_BYTES)
    key = exchange.token_key(secret)
    member.tokens.filter(spent_on=None).delete()
    member.tokens.create(
        id=exchange.token_id(key),
        sealed_key=seal(key),
        created_by=user,
        expires_at=timezone.now() + lifetime,
    )
    audit(user, "made a token for", member)
    return Token(_identity(member).role, settings.ADMIN_URL, issuing.fingerprint(), secret).encode()


@transaction.atomic
def join(request: JoinRequest) -> Admission:
    token = EnrolmentToken.objects.select_for_update().filter(id=request.token_id).first()
    if token is None or not hmac.compare_digest(
        request.proof, exchange.proof(unseal(token.sealed_key), request.request_pem)
    ):
        raise Denied(f"the token was withdrawn, or is for another cluster: {_ASK_AGAIN}")
    if token.spent_on:
        if token.spent_on.public_key != exchange.requested_key(request.request_pem):
            raise Denied(f"the token has already been used: {_ASK_AGAIN}")
        return renew(RenewRequest(token.spent_on.serial, request.request_pem, request.nonce))
    if token.expires_at <= timezone.now():
        raise Denied(f"the token expired at {token.expires_at:%Y-%m-%d %H:%M} UTC: {_ASK_AGAIN}")
    member = token.member
    _require_active_user(member)
    issued = issuing.certify(request.request_pem, _identity(member))
    if member.certificate:
        issuing.revoke(member.certificate)
    member.certificate = token.spent_on = issued.certificate
    member.save(update_fields=["certificate"])
    token.save(update_fields=["spent_on"])
    audit(member.name, "joined", member)
    return _admission(member, issued)


@transaction.atomic
def renew(request: RenewRequest) -> Admission:
    """Expiry is no obstacle: a laptop may have been away for years."""
    held = {
        "certificate": request.serial,
        "certificate__public_key": exchange.requested_key(request.request_pem),
        "certificate__revoked_at": None,
    }
    member = Device.objects.filter(**held).first() or Server.objects.filter(**held).first()
    if member is None:
        raise Denied(f"this certificate is revoked or unknown: {_ASK_AGAIN} and join again")
    _require_active_user(member)
    identity = _identity(member, request.serial)
    return _admission(member, issuing.certify(request.request_pem, identity))


def _identity(member: Server | Device, serial: int = 0) -> Identity:
    if isinstance(member, Server):
        return Identity(Role.SERVER, member.name, serial=serial)
    return Identity(Role.DEVICE, member.name, member.user.username, serial)


def _require_active_user(member: Server | Device) -> None:
    if isinstance(member, Device) and not member.user.is_active:
        raise Denied(f"the user {member.user} is disabled: ask an administrator")


def _admission(member: Server | Device, issued: issuing.Issued) -> Admission:
    servers = server_addresses()
    if not servers:
        raise Denied("the cluster has no server yet: add one, then try again")
    listen = member.listen if isinstance(member, Server) else ""
    return Admission(issued.pem, issued.renew_after_s, servers, listen)
