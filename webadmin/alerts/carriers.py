"""One message to one recipient: an e-mail, or a signed POST."""

import hmac
import os
import smtplib
import time
from collections.abc import Sequence
from contextlib import closing
from datetime import datetime
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import parse_qs, unquote, urlsplit

import msgspec
from django.conf import settings
from django.core.exceptions import ValidationError
from django.core.mail import EmailMessage
from django.core.mail.backends.smtp import EmailBackend

from cluster.commands import plural, printable
from cluster.enrolment.tokens import is_loopback
from webadmin.alerts.models import Recipient
from webadmin.core.sealing import unseal

_TIMEOUT_S = 10
_SMTP_PORTS = {"smtp": 587, "smtps": 465}


class Event(msgspec.Struct):
    id: int
    """Of the alert. With `state`, it tells a repeated delivery."""
    state: str
    kind: str
    subject: str
    summary: str
    next_step: str
    url: str
    at: datetime


class Undelivered(Exception):
    pass


def carry(recipient: Recipient, events: Sequence[Event]) -> None:
    """Raises Undelivered."""
    try:
        (_post if recipient.is_webhook else _mail)(recipient, events)
    except (OSError, ValueError, HTTPException, smtplib.SMTPException) as error:
        raise Undelivered(printable(str(error) or type(error).__name__)[:300]) from error


def check_webhook(url: str) -> str:
    """Gives its host. Raises ValidationError."""
    try:
        parts = urlsplit(url)
        host, _ = parts.hostname, parts.port
    except ValueError as error:
        raise ValidationError(f"That is not a URL: {error}.") from None
    if not host or not url.isascii() or not url.isprintable() or " " in url or parts.username:
        raise ValidationError("Give a URL in ASCII, with a host and without a user or spaces.")
    if parts.scheme != "https" and not (parts.scheme == "http" and is_loopback(host)):
        raise ValidationError("Use https. Plain HTTP is allowed on loopback only.")
    return host


def _post(recipient: Recipient, events: Sequence[Event]) -> None:
    """No redirect is followed, so the body goes only where it was meant to."""
    url, body = (
        urlsplit(unseal(recipient.sealed_url).decode()),
        msgspec.json.encode({"events": events}),
    )
    stamp = str(int(time.time()))
    digest = hmac.digest(unseal(recipient.sealed_secret), f"{stamp}.".encode() + body, "sha256")
    headers = {
        "Content-Type": "application/json",
        "Codetta-Timestamp": stamp,
        "Codetta-Signature": f"sha256={digest.hex()}",
    }
    kind = HTTPSConnection if url.scheme == "https" else HTTPConnection
    with closing(kind(url.netloc, timeout=_TIMEOUT_S)) as connection:
        target = (url.path or "/") + (f"?{url.query}" if url.query else "")
        connection.request("POST", target, body, headers)
        if not 200 <= (status := connection.getresponse().status) < 300:
            raise Undelivered(f"the webhook answered with status {status}")


def _mail(recipient: Recipient, events: Sequence[Event]) -> None:
    url = urlsplit(os.environ.get("EMAIL_URL", ""))
    if url.scheme not in _SMTP_PORTS or not url.hostname:
        raise Undelivered("set EMAIL_URL, as smtp://USER:PASSWORD@HOST:587?from=ADDRESS")
    server = EmailBackend(
        url.hostname,
        url.port or _SMTP_PORTS[url.scheme],
        unquote(url.username or ""),
        unquote(url.password or ""),
        use_tls=url.scheme == "smtp" and not is_loopback(url.hostname),
        use_ssl=url.scheme == "smtps",
        timeout=_TIMEOUT_S,
    )
    sender = parse_qs(url.query).get("from", [f"codetta@{urlsplit(settings.ADMIN_URL).hostname}"])
    lines = [f"{event.state.capitalize()}: {printable(event.summary)}" for event in events]
    subject = lines[0][:150] if len(lines) == 1 else f"News of {plural(len(lines), 'alert')}"
    body = "\n\n".join(
        line if event.state == "cleared" else f"{line}\n{event.next_step}\n{event.url}"
        for line, event in zip(lines, events, strict=True)
    )
    EmailMessage(
        f"[Codetta] {subject}", body, sender[0], [recipient.label], connection=server
    ).send()
