"""What people do to accounts. Each change is audited, or raises ValidationError."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from datetime import timedelta

from django.contrib.auth.password_validation import validate_password
from django.core.exceptions import ValidationError
from django.db import transaction

from webadmin.accounts.models import ApiToken, Group, Role, User
from webadmin.accounts.tokens import issue_api_token
from webadmin.audit.log import audit, audited, snapshot
from webadmin.core.editing import blaming

MAX_TOKEN_DAYS = 730
MAX_TOKENS_PER_USER = 100


@dataclass(frozen=True)
class Profile:
    full_name: str = ""
    email: str = ""
    role: str = Role.USER
    is_active: bool = True
    groups: Iterable[Group] = ()


def profile_of(user: User) -> Profile:
    return Profile(user.full_name, user.email, user.role, user.is_active, list(user.groups.all()))


@transaction.atomic
def add_user(actor: User, username: str, profile: Profile, password: str = "") -> User:
    """Without a password the user has laptops, but cannot log in."""
    user = User(username=username)
    user.set_unusable_password()
    _apply(user, profile)
    if password:
        _store_password(user, password)
    audit(actor, "created", user, after=snapshot(user))
    return user


def change_user(actor: User, user: User, profile: Profile) -> None:
    with audited(actor, "changed", user):
        if not (profile.is_active and profile.role == Role.ADMINISTRATOR):
            _require_another_administrator(user)
        _apply(user, profile)


@transaction.atomic
def set_password(actor: User, user: User, password: str) -> None:
    """Ends the user's sessions."""
    _store_password(user, password)
    audit(actor, "set the password of", user)


@transaction.atomic
def delete_user(actor: User, user: User) -> None:
    """Their laptops are revoked. Their files, home volume included, stay."""
    _require_another_administrator(user)
    audit(actor, "deleted", user, before=snapshot(user))
    user.delete()


@transaction.atomic
def add_group(actor: User, name: str, members: Iterable[User]) -> Group:
    group = Group(name=name)
    group.full_clean()
    group.save()
    group.members.set(members)
    audit(actor, "created", group, after=_membership(group))
    return group


@transaction.atomic
def set_members(actor: User, group: Group, members: Iterable[User]) -> None:
    before = _membership(group)
    group.members.set(members)
    audit(actor, "changed", group, before=before, after=_membership(group))


@transaction.atomic
def delete_group(actor: User, group: Group) -> None:
    audit(actor, "deleted", group, before=_membership(group))
    group.delete()


@transaction.atomic
def add_token(user: User, name: str, days: int) -> tuple[ApiToken, str]:
    if not 0 < days <= MAX_TOKEN_DAYS:
        raise ValidationError({"days": f"A token lasts 1 to {MAX_TOKEN_DAYS} days."})
    if user.api_tokens.count() >= MAX_TOKENS_PER_USER:
        raise ValidationError(f"A user has at most {MAX_TOKENS_PER_USER} tokens: revoke one.")
    token, secret = issue_api_token(user, name, timedelta(days))
    audit(user, "created", token, after=snapshot(token))
    return token, secret


@transaction.atomic
def revoke_token(actor: User, token: ApiToken) -> None:
    audit(actor, "revoked", token, before=snapshot(token))
    token.delete()


def _apply(user: User, profile: Profile) -> None:
    for field in fields(profile):
        if field.name != "groups":
            setattr(user, field.name, getattr(profile, field.name))
    user.full_clean()
    user.save()
    user.groups.set(profile.groups)


def _store_password(user: User, password: str) -> None:
    with blaming("password"):
        validate_password(password, user)
    user.set_password(password)
    user.save(update_fields=["password"])


def _require_another_administrator(user: User) -> None:
    """The lock keeps two administrators from demoting each other at once."""
    active = User.objects.select_for_update().filter(role=Role.ADMINISTRATOR, is_active=True)
    if list(active) == [user]:
        raise ValidationError(f"{user} is the last administrator: appoint another first.")


def _membership(group: Group) -> dict[str, object]:
    return {"members": list(group.members.values_list("username", flat=True))}
