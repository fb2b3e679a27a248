"""Changes that take more than one row. Bad input raises ValidationError; callers audit."""

from collections.abc import Sequence
from typing import Any

import msgspec
from django.core.exceptions import ValidationError
from django.db import transaction

from cluster.volume import acl
from cluster.volume.limits import InvalidRecord, check_acl
from webadmin.inventory.models import Seat, Server, Volume, Vsg

MAX_VSG_SERVERS = 8
ADMINISTRATORS_ONLY: acl.Acl = (acl.Grant(acl.ADMINISTRATORS, acl.ALL),)


@transaction.atomic
def create_vsg(name: str, servers: Sequence[Server]) -> Vsg:
    vsg = Vsg(name=name)
    vsg.full_clean()
    vsg.save()
    set_members(vsg, servers)
    return vsg


def set_members(vsg: Vsg, servers: Sequence[Server]) -> None:
    """The first is the preferred server."""
    check_members(servers)
    seat(vsg, servers)


def check_members(servers: Sequence[Server]) -> None:
    if not 0 < len(servers) <= MAX_VSG_SERVERS or len(set(servers)) < len(servers):
        raise ValidationError(f"A VSG has 1 to {MAX_VSG_SERVERS} servers, each named once.")


@transaction.atomic
def seat(vsg: Vsg, servers: Sequence[Server]) -> None:
    """Unchecked, as a group holds both its old and its new servers while it changes."""
    vsg.seats.all().delete()
    for position, server in enumerate(servers):
        Seat.objects.create(vsg=vsg, server=server, position=position)


@transaction.atomic
def create_volume(
    name: str, vsg: Vsg, grants: acl.Acl = ADMINISTRATORS_ONLY, **fields: Any
) -> Volume:
    """The cluster's first volume becomes its root."""
    try:
        check_acl(grants)
    except InvalidRecord as error:
        raise ValidationError(f"The ACL is not valid: {error}.") from None
    volume = Volume(
        name=name,
        vsg=vsg,
        is_root=not Volume.objects.filter(is_root=True).exists(),
        founding_grants=msgspec.to_builtins(acl.with_grants((), grants)),
        founders=[server.name for server in vsg.members],
        **fields,
    )
    volume.full_clean()
    volume.save()
    return volume
