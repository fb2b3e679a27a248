"""Who may reach a view or an API route. One that does not say is closed to everyone.

    @allow(Audience.OPERATOR)
    def drain(request, name): ...

The same decorator goes on a view class, and beneath `@router.get` on an API route.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, TypeVar, cast

from django.http import HttpRequest

if TYPE_CHECKING:
    from webadmin.accounts.models import User

View = TypeVar("View")

_ATTRIBUTE = "access_rule"


class Audience(IntEnum):
    """Each includes those after it. The names, but for the first, are those of the roles."""

    ANYONE = 0
    USER = 1
    """Anyone logged in. The view must show a plain user only what is theirs."""
    VIEWER = 2
    OPERATOR = 3
    ADMINISTRATOR = 4

    def admits(self, user: object) -> bool:
        return self <= getattr(user, "audience", Audience.ANYONE)


@dataclass(frozen=True)
class Rule:
    audience: Audience
    by_token: bool


def allow(audience: Audience, *, by_token: bool = False) -> Callable[[View], View]:
    """With `by_token` a view asks for an API token and not a session, as API routes always do."""

    def declare(view: View) -> View:
        setattr(view, _ATTRIBUTE, Rule(audience, by_token))
        return view

    return declare


def rule_of(view: object) -> Rule | None:
    """A view class must declare its own: it inherits none."""
    declared = vars(view).get(_ATTRIBUTE) or vars(getattr(view, "view_class", view)).get(_ATTRIBUTE)
    return cast(Rule | None, declared)


def user_of(request: HttpRequest) -> "User":
    """In any view that is not open to anyone."""
    assert request.user.is_authenticated
    return request.user
