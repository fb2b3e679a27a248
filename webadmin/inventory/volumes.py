"""What people do to volumes. Each change is audited, or raises ValidationError."""

from contextlib import suppress
from dataclasses import asdict, dataclass

from django.core.exceptions import ValidationError
from django.db import transaction

from cluster.volume import acl
from webadmin.accounts.models import User
from webadmin.accounts.principals import require_principal
from webadmin.audit.log import audit, audited, snapshot
from webadmin.core.editing import blaming
from webadmin.core.names import MAX_NAME_CHARACTERS
from webadmin.files import mounts
from webadmin.files.link import Missing
from webadmin.inventory import changes
from webadmin.inventory.models import Volume, Vsg


@dataclass(frozen=True)
class Policy:
    quota_bytes: int = 0
    history_days: int = 30
    blocks_conflicts: bool = False


def add_volume(
    actor: User,
    name: str,
    vsg: Vsg,
    policy: Policy,
    *,
    owner: str = acl.ANY_USER,
    mount_at: str = "",
    home_of: User | None = None,
) -> Volume:
    """`owner`, a user or a group, gets every right. If it cannot be mounted it is not made."""
    with blaming("owner"):
        require_principal(owner)
    if mount_at:
        with blaming("mount_at"):
            mounts.check_free(mount_at)
    with transaction.atomic():
        grants = (acl.Grant(owner, acl.ALL),)
        volume = changes.create_volume(name, vsg, grants, home_of=home_of, **asdict(policy))
        audit(actor, "created", volume, after={**snapshot(volume), "owner": owner})
    if mount_at:
        try:
            with blaming("mount_at"):
                mounts.mount(volume, mount_at, actor)
        except ValidationError:
            _delete(actor, volume)
            raise
    return volume


def add_home(actor: User, user: User, vsg: Vsg, quota_bytes: int = 0) -> Volume:
    if Volume.objects.filter(home_of=user).exists():
        raise ValidationError(f"{user} has a home volume already.")
    return add_volume(
        actor,
        f"home.{user}"[:MAX_NAME_CHARACTERS],
        vsg,
        Policy(quota_bytes),
        owner=user.username,
        mount_at=f"/home/{user}",
        home_of=user,
    )


def set_policy(actor: User, volume: Volume, policy: Policy) -> None:
    with audited(actor, "changed", volume):
        for field, value in asdict(policy).items():
            setattr(volume, field, value)
        volume.full_clean()
        volume.save(update_fields=list(asdict(policy)))


def policy_of(volume: Volume) -> Policy:
    return Policy(volume.quota_bytes, volume.history_days, volume.blocks_conflicts)


def delete_volume(actor: User, volume: Volume) -> None:
    """Its servers erase it, with its history and snapshots. Its backups stay."""
    if volume.is_root and Volume.objects.exclude(pk=volume.pk).exists():
        raise ValidationError("The root volume goes last: the others are reached through it.")
    if volume.mount_path:
        if inner := Volume.objects.filter(mount_path__startswith=f"{volume.mount_path}/").first():
            raise ValidationError(f"{inner} is mounted inside it: unmount that first.")
        with suppress(Missing):
            mounts.unmount(volume, volume.mount_path, actor)
    _delete(actor, volume)


@transaction.atomic
def _delete(actor: User, volume: Volume) -> None:
    audit(actor, "deleted", volume, before=snapshot(volume))
    volume.delete()
