"""Bringing a database that is older than its cluster up to what the servers were last told.

Otherwise its next configuration would undo revocations, and close the volumes made since.
"""

from dataclasses import dataclass, field

import msgspec
from django.db import connection, transaction
from django.db.models import Max
from django.utils import timezone

from cluster.protocol.configuration import Account, Configuration, VolumeSettings
from cluster.protocol.control import GET_CONFIGURATION
from cluster.volume.acl import ADMINISTRATORS
from webadmin.accounts.models import Group, Role, User
from webadmin.audit.log import audit
from webadmin.authority.models import Certificate
from webadmin.inventory.calls import call_each
from webadmin.inventory.changes import create_vsg
from webadmin.inventory.configuration import published_number
from webadmin.inventory.models import DeletedVolume, Publication, Server, Volume, Vsg


@dataclass
class Adoption:
    answered: list[str] = field(default_factory=list)
    silent: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def adopt_newest() -> Adoption:
    adoption = Adoption()
    held: list[Configuration] = []
    for server, outcome in call_each(Server.objects.enrolled(), GET_CONFIGURATION, None).items():
        if isinstance(outcome, tuple):
            adoption.answered.append(server.name)
            held += outcome
        else:
            adoption.silent.append(server.name)
    newest = max(held, key=lambda configuration: configuration.number, default=None)
    if newest and newest.number > published_number():
        adoption.notes = _adopt(newest)
    return adoption


def skip_volume_ids(count: int = 0) -> None:
    """No id may be given twice: servers would delete the new volume, and laptops mistake it."""
    used = (model.objects.aggregate(top=Max("id"))["top"] or 0 for model in (Volume, DeletedVolume))
    last, table = max(used) + count, Volume._meta.db_table
    with connection.cursor() as cursor:
        if connection.vendor == "sqlite":
            cursor.execute("DELETE FROM sqlite_sequence WHERE name = %s", [table])
            cursor.execute("INSERT INTO sqlite_sequence VALUES (%s, %s)", [table, last])
        elif last:
            cursor.execute("SELECT setval(pg_get_serial_sequence(%s, 'id'), %s)", [table, last])


@transaction.atomic
def _adopt(configuration: Configuration) -> list[str]:
    notes = [f"Adopted configuration {configuration.number} from the servers."]
    body = msgspec.msgpack.encode(configuration)
    fields = {"number": configuration.number, "body": body}
    Publication.objects.update_or_create(pk=1, defaults=fields)
    for address in configuration.servers:
        addresses = {"addresses": list(address.addresses)}
        if Server.objects.update_or_create(name=address.name, defaults=addresses)[1]:
            notes.append(f"The server {address.name} is new here: join it again with a new token.")
    _adopt_revocations(configuration.revoked_serials)
    for number in configuration.deleted_volumes:
        Volume.objects.filter(pk=number).delete()
        DeletedVolume.objects.get_or_create(id=number, defaults={"name": f"volume-{number}"})
    # A name or the root's part may have passed from one volume to another.
    for settings in configuration.volumes:
        number = settings.location.id
        Volume.objects.filter(pk=number).update(name=f"adopting {number}", is_root=False)
    for settings in configuration.volumes:
        if _adopt_volume(settings, configuration.root_volume):
            notes.append(f"The volume {settings.location.name} is new here.")
    skip_volume_ids()
    User.objects.exclude(username__in=[a.name for a in configuration.accounts]).update(
        is_active=False
    )
    for account in configuration.accounts:
        if _adopt_account(account):
            notes.append(f"The user {account.name} is new here, and has no password yet.")
    audit(None, "adopted", f"configuration {configuration.number}")
    return notes


def _adopt_revocations(serials: tuple[int, ...]) -> None:
    now = timezone.now()
    Certificate.objects.filter(serial__in=serials, revoked_at=None).update(revoked_at=now)
    for serial in serials:
        unknown = {"role": "device", "name": "unknown", "expires_at": now, "revoked_at": now}
        Certificate.objects.get_or_create(serial=serial, defaults=unknown)


def _adopt_volume(settings: VolumeSettings, root: int) -> bool:
    location = settings.location
    fields = {
        "name": location.name,
        "vsg": _vsg_of(location.vsg),
        "moving_to": None,
        "is_root": location.id == root,
        "quota_bytes": location.quota_bytes,
        "blocks_conflicts": location.blocks_conflicts,
        "history_days": settings.history_days,
        "founding_grants": msgspec.to_builtins(settings.founding_acl),
        "founders": list(settings.founders),
        "awaits_restore": settings.awaits_restore,
    }
    return Volume.objects.update_or_create(pk=location.id, defaults=fields)[1]


def _vsg_of(names: tuple[str, ...]) -> Vsg:
    known = list(Vsg.objects.prefetch_related("seats__server"))
    for vsg in known:
        if tuple(server.name for server in vsg.members) == names:
            return vsg
    number = max((vsg.pk for vsg in known), default=0) + 1
    return create_vsg(f"adopted-{number}", [Server.objects.get(name=name) for name in names])


def _adopt_account(account: Account) -> bool:
    known = User.objects.filter(username=account.name).first()
    user = known or User.objects.create_user(account.name)
    user.is_active = True
    if ADMINISTRATORS in account.groups:
        user.role = Role.ADMINISTRATOR
    elif user.role == Role.ADMINISTRATOR:
        user.role = Role.USER
    user.save()
    names = (name for name in account.groups if name != ADMINISTRATORS)
    user.groups.set([Group.objects.get_or_create(name=name)[0] for name in names])
    return known is None
