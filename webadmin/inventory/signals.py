"""What follows from a change of the intended cluster, whoever makes it."""

from contextvars import ContextVar
from typing import Any

from django.db import transaction
from django.db.models.signals import m2m_changed, post_delete, post_save
from django.dispatch import receiver

from webadmin.accounts.models import Group, User
from webadmin.authority.issuing import revoke
from webadmin.authority.models import Certificate
from webadmin.inventory.configuration import publish, published_number
from webadmin.inventory.job_kinds import configure
from webadmin.inventory.models import DeletedVolume, Device, Member, Seat, Server, Volume
from webadmin.jobs.kinds import NoArguments
from webadmin.jobs.lifecycle import submit

_has_changes = ContextVar("has_changes", default=False)
"""So that a transaction which changes a thousand rows builds one configuration."""


@receiver(post_delete, sender=Volume)
def remember_deletion(instance: Volume, **_: Any) -> None:
    DeletedVolume.objects.get_or_create(id=instance.pk, defaults={"name": instance.name})


@receiver(post_delete, sender=Device)
@receiver(post_delete, sender=Server)
def revoke_the_deleted(instance: Member, **_: Any) -> None:
    if instance.certificate:
        revoke(instance.certificate)


def on_change(update_fields: frozenset[str] | None = None, **_: Any) -> None:
    if not (update_fields and update_fields <= {"last_login", "expires_at"}):
        _has_changes.set(True)
        transaction.on_commit(_push_if_changed)


def _push_if_changed() -> None:
    if not _has_changes.get():
        return
    _has_changes.set(False)
    before = published_number()
    if publish().number != before and Server.objects.enrolled().exists():
        submit(configure, NoArguments(), once=True)


for model in (User, Group, Certificate, Server, Seat, Volume):
    post_save.connect(on_change, model)
    post_delete.connect(on_change, model)
m2m_changed.connect(on_change, User.groups.through)
