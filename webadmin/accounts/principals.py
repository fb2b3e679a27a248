"""The names that an ACL may hold."""

from django.core.exceptions import ValidationError

from cluster.volume import acl
from webadmin.accounts.models import Group, User

BUILT_IN = {acl.ANY_USER: "Every user", acl.ADMINISTRATORS: "Administrators"}

Choices = list[tuple[str, str]]


def names_of(user: User) -> list[str]:
    """As the servers know the user."""
    return [user.username, *user.groups.values_list("name", flat=True)]


def require_principal(name: str) -> None:
    if not (
        name in BUILT_IN
        or User.objects.filter(username=name).exists()
        or Group.objects.filter(name=name).exists()
    ):
        raise ValidationError(f"No user or group is named {name!r}.")


def principal_choices() -> list[tuple[str, Choices]]:
    return [
        ("Built in", list(BUILT_IN.items())),
        ("Groups", list(Group.objects.values_list("name", "name"))),
        ("Users", list(User.objects.values_list("username", "username"))),
    ]
