"""What people do to servers and VSGs. Each change is audited, or raises ValidationError."""

from collections.abc import Sequence

from django.core.exceptions import ValidationError
from django.db import transaction

from cluster.commands import plural
from cluster.enrolment.tokens import is_loopback
from rpc2 import join_address, split_address
from webadmin.accounts.models import User
from webadmin.audit.log import audit, audited, snapshot
from webadmin.core.editing import blaming
from webadmin.inventory import changes
from webadmin.inventory.models import Server, Vsg, validate_addresses
from webadmin.inventory.placement_jobs import TURNS
from webadmin.inventory.state import Reach, live_server


def planned_server(name: str, addresses: list[str], listen: str = "") -> Server:
    """Valid, and not saved. By default it listens at its first port, on every interface.

    One that is only ever dialled on loopback is not opened to the network.
    """
    _check_addresses(addresses)
    host, port = split_address(addresses[0])
    if not all(is_loopback(split_address(address)[0]) for address in addresses):
        host = "::" if ":" in host else "0.0.0.0"
    listen = listen or join_address(host, port)
    server = Server(name=name, addresses=addresses, listen=listen)
    server.full_clean()
    return server


@transaction.atomic
def add_server(actor: User | None, name: str, addresses: list[str], listen: str = "") -> Server:
    server = planned_server(name, addresses, listen)
    server.save()
    audit(actor, "created", server, after=snapshot(server))
    return server


def readdress_server(actor: User, server: Server, addresses: list[str]) -> None:
    with audited(actor, "changed", server):
        _check_addresses(addresses, server)
        server.addresses = addresses
        server.save(update_fields=["addresses"])


@transaction.atomic
def remove_server(actor: User | None, server: Server) -> None:
    """Revokes its certificate. Whatever is on its disk stays there."""
    if vsgs := ", ".join(server.vsgs.values_list("name", flat=True)):
        raise ValidationError(f"{server} is still in {vsgs}: drain it first.")
    live = live_server(server)
    if live.reach is Reach.UP and live.replicas:
        raise ValidationError(
            f"{server} is still handing over {plural(len(live.replicas), 'volume')}. It lets go "
            "once every member has all of its changes: try again then."
        )
    audit(actor, "removed", server, before=snapshot(server))
    server.delete()


@transaction.atomic
def add_vsg(actor: User, name: str, servers: Sequence[Server]) -> Vsg:
    with blaming("servers"):
        vsg = changes.create_vsg(name, servers)
    audit(actor, "created", vsg, after={"servers": [server.name for server in servers]})
    return vsg


@transaction.atomic
def delete_vsg(actor: User, vsg: Vsg) -> None:
    if count := vsg.volumes.count() + vsg.arrivals.count():
        raise ValidationError(f"{vsg} holds {plural(count, 'volume')}: move or delete them first.")
    TURNS.require_free()
    audit(actor, "deleted", vsg, before=snapshot(vsg))
    vsg.delete()


def _check_addresses(addresses: list[str], server: Server | None = None) -> None:
    with blaming("addresses"):
        validate_addresses(addresses)
        for other in Server.objects.all():
            if other != server and (shared := set(addresses) & set(other.addresses)):
                raise ValidationError(f"{other} has the address {shared.pop()} already.")
