"""What people do to laptops. Each change is audited, or raises ValidationError."""

from django.core.exceptions import PermissionDenied, ValidationError
from django.db import transaction

from webadmin.accounts.models import User
from webadmin.audit.log import audit, snapshot
from webadmin.authority import issuing
from webadmin.core.access import Audience
from webadmin.inventory.models import Device

MAX_DEVICES_PER_USER = 100


def may_enrol(actor: User, owner: User) -> bool:
    """A laptop has its user's rights, so whoever enrols it can read all that they can."""
    return actor == owner or Audience.ADMINISTRATOR.admits(actor)


def may_revoke(actor: User, device: Device) -> bool:
    return actor == device.user or Audience.OPERATOR.admits(actor)


def require_enrolment(actor: User, owner: User) -> None:
    if not may_enrol(actor, owner):
        raise PermissionDenied("Only an administrator may enrol a laptop for somebody else.")


def require_revocation(actor: User, device: Device) -> None:
    if not may_revoke(actor, device):
        raise PermissionDenied("This needs the role of operator, as the laptop is not yours.")


@transaction.atomic
def add_device(actor: User, name: str, owner: User) -> Device:
    require_enrolment(actor, owner)
    if name == issuing.CONTROL_NAME:
        raise ValidationError({"name": "The control plane signs its changes with this name."})
    if not owner.is_active:
        raise ValidationError({"user": f"{owner} is disabled."})
    if owner.devices.count() >= MAX_DEVICES_PER_USER:
        raise ValidationError(f"A user has at most {MAX_DEVICES_PER_USER} laptops: delete one.")
    device = Device(name=name, user=owner)
    device.full_clean()
    device.save()
    audit(actor, "created", device, after=snapshot(device))
    return device


@transaction.atomic
def revoke_device(actor: User, device: Device) -> None:
    """Servers cut its connections as soon as they have the next configuration."""
    require_revocation(actor, device)
    device.tokens.filter(spent_on=None).delete()
    if device.certificate:
        issuing.revoke(device.certificate)
    audit(actor, "revoked", device)


@transaction.atomic
def delete_device(actor: User, device: Device) -> None:
    require_revocation(actor, device)
    audit(actor, "deleted", device, before=snapshot(device))
    device.delete()
