"""The intended cluster, as the servers are told it."""

from collections import defaultdict

import msgspec
from django.db import transaction
from django.db.models import Q

from cluster.protocol.configuration import (
    Account,
    Configuration,
    ServerAddress,
    VolumeLocation,
    VolumeSettings,
)
from cluster.volume.acl import ADMINISTRATORS
from webadmin.accounts.models import Role, User
from webadmin.authority.models import Certificate
from webadmin.inventory.models import DeletedVolume, Publication, Server, Volume


def publish() -> Configuration:
    """The present configuration. Its number rises if it differs from the last one published."""
    with transaction.atomic():
        publication, _ = Publication.objects.select_for_update().get_or_create(pk=1)
        configuration = _build(publication.number)
        if msgspec.msgpack.encode(configuration) != bytes(publication.body):
            publication.number += 1
            configuration = msgspec.structs.replace(configuration, number=publication.number)
            publication.body = msgspec.msgpack.encode(configuration)
            publication.save()
    return configuration


def published_number() -> int:
    return Publication.objects.values_list("number", flat=True).first() or 0


def server_addresses() -> tuple[ServerAddress, ...]:
    servers = Server.objects.filter(Q(certificate=None) | Q(certificate__revoked_at=None))
    return tuple(ServerAddress(server.name, tuple(server.addresses)) for server in servers)


def _build(number: int) -> Configuration:
    volumes = list(Volume.objects.order_by("id").prefetch_related(*Volume.SEATS))
    revoked = Certificate.objects.exclude(revoked_at=None).order_by("serial")
    return Configuration(
        number=number,
        root_volume=next((volume.pk for volume in volumes if volume.is_root), 0),
        servers=server_addresses(),
        volumes=tuple(map(_settings, volumes)),
        accounts=_accounts(),
        revoked_serials=tuple(revoked.values_list("serial", flat=True)),
        deleted_volumes=tuple(DeletedVolume.objects.order_by("id").values_list("id", flat=True)),
    )


def _settings(volume: Volume) -> VolumeSettings:
    location = VolumeLocation(
        id=volume.pk,
        name=volume.name,
        vsg=tuple(server.name for server in volume.holders),
        quota_bytes=volume.quota_bytes,
        blocks_conflicts=volume.blocks_conflicts,
    )
    return VolumeSettings(
        location=location,
        founding_acl=volume.founding_acl,
        history_days=volume.history_days,
        founders=tuple(volume.founders),
        awaits_restore=volume.awaits_restore,
    )


def _accounts() -> tuple[Account, ...]:
    groups = defaultdict[str, list[str]](list)
    rows = User.objects.filter(is_active=True).values_list("username", "role", "groups__name")
    for name, role, group in rows:
        if name not in groups:
            groups[name] = [ADMINISTRATORS] if role == Role.ADMINISTRATOR else []
        if group:
            groups[name].append(group)
    return tuple(Account(name, tuple(sorted(groups[name]))) for name in sorted(groups))
