from typing import Any, ClassVar

from django.contrib.auth.base_user import AbstractBaseUser, BaseUserManager
from django.core.exceptions import ValidationError
from django.db import models
from django.urls import reverse
from django.utils import timezone

from webadmin.core.access import Audience
from webadmin.core.names import MAX_NAME_CHARACTERS, validate_name

_SHARED_NAMES = "A {} has this name, and an ACL could not tell the two apart."


class Role(models.TextChoices):
    USER = "user", "Plain user"
    VIEWER = "viewer", "Viewer"
    OPERATOR = "operator", "Operator"
    ADMINISTRATOR = "administrator", "Administrator"


class RoleDescription(models.Model):
    """What a role means, as shown to people. The rows come from `fixtures/roles.json`."""

    role = models.CharField(primary_key=True, max_length=16, choices=Role)
    rank = models.PositiveSmallIntegerField()
    summary = models.TextField()

    class Meta:
        ordering = ["rank"]

    def __str__(self) -> str:
        return self.get_role_display()


class Group(models.Model):
    """A name for several users in ACLs. It grants nothing in the admin: roles do."""

    name = models.CharField(max_length=MAX_NAME_CHARACTERS, unique=True, validators=[validate_name])

    class Meta:
        ordering = ["name"]

    def __str__(self) -> str:
        return self.name

    def clean(self) -> None:
        if User.objects.filter(username=self.name).exists():
            raise ValidationError({"name": _SHARED_NAMES.format("user")})


class UserManager(BaseUserManager["User"]):
    def create_user(self, username: str, password: str | None = None, **fields: Any) -> "User":
        """Without a password the user has laptops, but cannot log in."""
        user = self.model(username=username, **fields)
        user.set_password(password)
        user.full_clean()
        user.save()
        return user

    def create_superuser(self, username: str, password: str | None = None, **fields: Any) -> "User":
        return self.create_user(username, password, role=Role.ADMINISTRATOR, **fields)


class User(AbstractBaseUser):
    username = models.CharField(
        max_length=MAX_NAME_CHARACTERS, unique=True, validators=[validate_name]
    )
    full_name = models.CharField(max_length=150, blank=True)
    email = models.EmailField(blank=True)
    role = models.CharField(max_length=16, choices=Role, default=Role.USER)
    is_active = models.BooleanField(
        "active", default=True, help_text="Otherwise neither they nor their laptops can connect."
    )
    groups = models.ManyToManyField(Group, related_name="members", blank=True)
    created_at = models.DateTimeField(auto_now_add=True)

    objects: ClassVar[UserManager] = UserManager()

    USERNAME_FIELD = "username"
    EMAIL_FIELD = "email"

    class Meta:
        ordering = ["username"]

    def get_absolute_url(self) -> str:
        return reverse("accounts:user", args=[self.username])

    @property
    def audience(self) -> Audience:
        return Audience[self.role.upper()] if self.is_active else Audience.ANYONE

    def clean(self) -> None:
        super().clean()
        if Group.objects.filter(name=self.username).exists():
            raise ValidationError({"username": _SHARED_NAMES.format("group")})


def users_visible_to(user: User) -> models.QuerySet[User]:
    return User.objects.all() if Audience.VIEWER.admits(user) else User.objects.filter(pk=user.pk)


class LoginAttempt(models.Model):
    """One that has failed, or is being judged. Both fields are keyed hashes."""

    at = models.DateTimeField(auto_now_add=True, db_index=True)
    name = models.CharField(max_length=64, db_index=True)
    address = models.CharField(max_length=64, db_index=True)

    def __str__(self) -> str:
        return f"login attempt at {self.at}"


class ApiToken(models.Model):
    """Acts as its user. Only a hash is kept, so the token is shown once."""

    user = models.ForeignKey(User, models.CASCADE, related_name="api_tokens")
    name = models.CharField(max_length=100)
    digest = models.CharField(max_length=64, unique=True, editable=False)
    created_at = models.DateTimeField(auto_now_add=True)
    expires_at = models.DateTimeField()
    last_used_at = models.DateTimeField(null=True, editable=False)

    class Meta:
        ordering = ["-created_at"]
        verbose_name = "API token"

    def __str__(self) -> str:
        return self.name

    @property
    def has_expired(self) -> bool:
        return self.expires_at <= timezone.now()
