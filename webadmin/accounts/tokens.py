"""Making and recognising API tokens."""

import hashlib
import secrets
from datetime import timedelta

from django.db.models import QuerySet
from django.utils import timezone

from webadmin.accounts.models import ApiToken, User
from webadmin.core.access import Audience

DEFAULT_LIFETIME = timedelta(days=90)
_USE_NOTED_EVERY = timedelta(minutes=1)  # so that reading does not write


def issue_api_token(
    user: User, name: str, lifetime: timedelta = DEFAULT_LIFETIME
) -> tuple[ApiToken, str]:
    """Returns the row, and the secret, which cannot be had again."""
    secret = f"cdt_{secrets.token_urlsafe(32)}"
    token = ApiToken(
        user=user, name=name, digest=_digest(secret), expires_at=timezone.now() + lifetime
    )
    token.full_clean(exclude=["last_used_at"])
    token.save()
    return token, secret


def user_for_token(secret: str) -> User | None:
    now = timezone.now()
    valid = ApiToken.objects.filter(
        digest=_digest(secret), expires_at__gt=now, user__is_active=True
    )
    if (token := valid.select_related("user").first()) is None:
        return None
    if token.last_used_at is None or now - token.last_used_at > _USE_NOTED_EVERY:
        valid.update(last_used_at=now)
    return token.user


def tokens_managed_by(user: User) -> QuerySet[ApiToken]:
    return ApiToken.objects.all() if Audience.ADMINISTRATOR.admits(user) else user.api_tokens.all()


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
