from dataclasses import replace
from datetime import datetime

from django.db import transaction
from django.db.models import QuerySet
from django.http import HttpRequest
from django.shortcuts import get_object_or_404
from ninja import Schema, Status
from ninja.pagination import paginate

from webadmin.accounts import people
from webadmin.accounts.models import (
    ApiToken,
    Group,
    Role,
    RoleDescription,
    User,
    users_visible_to,
)
from webadmin.accounts.tokens import DEFAULT_LIFETIME, tokens_managed_by
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.api import Input, Router, Text
from webadmin.core.editing import blaming
from webadmin.core.names import page_subject, row_named

router = Router(tags=["people"])


class ProfileIn(Input):
    """What is left out stays as it is."""

    full_name: Text | None = None
    email: Text | None = None
    role: Role | None = None
    is_active: bool | None = None
    groups: list[Text] | None = None
    password: Text | None = None

    def over(self, profile: people.Profile) -> people.Profile:
        given = self.model_dump(exclude_none=True, exclude={"username", "password"})
        if self.groups is not None:
            with blaming("groups"):
                given["groups"] = [row_named(Group.objects.all(), name) for name in self.groups]
        return replace(profile, **given)


class UserIn(ProfileIn):
    username: Text


class UserOut(Schema):
    username: str
    full_name: str
    email: str
    role: Role
    is_active: bool
    groups: list[str]
    last_login: datetime | None

    @staticmethod
    def resolve_groups(user: User) -> list[str]:
        return [group.name for group in user.groups.all()]


class RoleOut(Schema):
    role: Role
    summary: str


class MembersIn(Input):
    members: list[Text] = []

    def users(self) -> list[User]:
        with blaming("members"):
            return [row_named(User.objects.all(), name, "username") for name in self.members]


class GroupIn(MembersIn):
    name: Text


class GroupOut(Schema):
    name: str
    members: list[str]

    @staticmethod
    def resolve_members(group: Group) -> list[str]:
        return [user.username for user in group.members.all()]


class TokenIn(Input):
    name: Text
    days: int = DEFAULT_LIFETIME.days


class TokenOut(Schema):
    id: int
    name: str
    expires_at: datetime
    last_used_at: datetime | None


class NewTokenOut(Schema):
    id: int
    expires_at: datetime
    token: str


@router.get("/roles", response=list[RoleOut])
@allow(Audience.USER)
@paginate
def list_roles(request: HttpRequest) -> QuerySet[RoleDescription]:
    return RoleDescription.objects.all()


@router.get("/users", response=list[UserOut])
@allow(Audience.USER)
@paginate
def list_users(request: HttpRequest) -> QuerySet[User]:
    """A plain user gets only themselves."""
    return users_visible_to(user_of(request)).prefetch_related("groups")


@router.post("/users", response={201: UserOut})
@allow(Audience.ADMINISTRATOR)
def create_user(request: HttpRequest, body: UserIn) -> Status[User]:
    profile, password = body.over(people.Profile()), body.password or ""
    return Status(201, people.add_user(user_of(request), body.username, profile, password))


@router.get("/users/{name}", response=UserOut)
@allow(Audience.USER)
def get_user(request: HttpRequest, name: str) -> User:
    return page_subject(users_visible_to(user_of(request)), name, "username")


@router.patch("/users/{name}", response=UserOut)
@allow(Audience.ADMINISTRATOR)
def change_user(request: HttpRequest, name: str, body: ProfileIn) -> User:
    user = get_user(request, name)
    with transaction.atomic():
        people.change_user(user_of(request), user, body.over(people.profile_of(user)))
        if body.password is not None:
            people.set_password(user_of(request), user, body.password)
    return user


@router.delete("/users/{name}", response={204: None})
@allow(Audience.ADMINISTRATOR)
def delete_user(request: HttpRequest, name: str) -> None:
    """Their laptops are revoked, and their files stay."""
    people.delete_user(user_of(request), get_user(request, name))


@router.get("/groups", response=list[GroupOut])
@allow(Audience.VIEWER)
@paginate
def list_groups(request: HttpRequest) -> QuerySet[Group]:
    return Group.objects.prefetch_related("members")


@router.post("/groups", response={201: GroupOut})
@allow(Audience.ADMINISTRATOR)
def create_group(request: HttpRequest, body: GroupIn) -> Status[Group]:
    return Status(201, people.add_group(user_of(request), body.name, body.users()))


@router.put("/groups/{name}", response=GroupOut)
@allow(Audience.ADMINISTRATOR)
def change_group(request: HttpRequest, name: str, body: MembersIn) -> Group:
    group = page_subject(Group.objects.all(), name)
    people.set_members(user_of(request), group, body.users())
    return group


@router.delete("/groups/{name}", response={204: None})
@allow(Audience.ADMINISTRATOR)
def delete_group(request: HttpRequest, name: str) -> None:
    people.delete_group(user_of(request), page_subject(Group.objects.all(), name))


@router.get("/tokens", response=list[TokenOut])
@allow(Audience.USER)
@paginate
def list_tokens(request: HttpRequest) -> QuerySet[ApiToken]:
    return user_of(request).api_tokens.all()


@router.post("/tokens", response={201: NewTokenOut})
@allow(Audience.USER)
def create_token(request: HttpRequest, body: TokenIn) -> Status[NewTokenOut]:
    """The token is in this answer, and cannot be had again."""
    token, secret = people.add_token(user_of(request), body.name, body.days)
    return Status(201, NewTokenOut(id=token.pk, expires_at=token.expires_at, token=secret))


@router.delete("/tokens/{int:id}", response={204: None})
@allow(Audience.USER)
def revoke_token(request: HttpRequest, id: int) -> None:
    """An administrator may revoke anybody's."""
    user = user_of(request)
    people.revoke_token(user, get_object_or_404(tokens_managed_by(user), pk=id))
