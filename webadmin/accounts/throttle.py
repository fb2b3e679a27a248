"""Limits on guessing passwords. The count is in the database, so it covers every web process."""

from datetime import timedelta
from hashlib import sha256

from django.conf import settings
from django.http import HttpRequest
from django.utils import timezone

from cluster.enrolment.tokens import is_loopback
from webadmin.accounts.models import LoginAttempt

WINDOW = timedelta(minutes=15)
MAX_FOR_NAME_FROM_ADDRESS = 5
MAX_FROM_ADDRESS = 30
MAX_FOR_NAME = 100
"""Far higher, since anyone can use it up to keep the user out."""


def admit(request: HttpRequest, username: str) -> bool:
    """Counts the attempt as failed before the password is tried, so that a burst gains nothing."""
    name, address = _digest(username), _digest(_address_of(request))
    LoginAttempt.objects.filter(at__lt=timezone.now() - WINDOW).delete()
    attempt = LoginAttempt.objects.create(name=name, address=address)
    earlier = LoginAttempt.objects.exclude(pk=attempt.pk)
    is_barred = (
        earlier.filter(name=name, address=address).count() >= MAX_FOR_NAME_FROM_ADDRESS
        or earlier.filter(address=address).count() >= MAX_FROM_ADDRESS
        or earlier.filter(name=name).count() >= MAX_FOR_NAME
    )
    if is_barred:
        attempt.delete()
    return not is_barred


def forgive(request: HttpRequest, username: str) -> None:
    address = _digest(_address_of(request))
    LoginAttempt.objects.filter(name=_digest(username), address=address).delete()


def _address_of(request: HttpRequest) -> str:
    """Only a proxy on this host is believed, and only in the entry that it added itself."""
    peer: str = request.META.get("REMOTE_ADDR", "")
    if is_loopback(peer) and settings.ADMIN_URL.startswith("https:"):
        return request.headers.get("X-Forwarded-For", peer).rpartition(",")[2].strip()
    return peer


def _digest(text: str) -> str:
    """People type passwords into the name field."""
    return sha256(f"{settings.SECRET_KEY}{text}".encode(errors="replace")).hexdigest()
