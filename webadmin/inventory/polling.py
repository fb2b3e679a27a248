"""Asking servers how they are, and keeping the answers."""

from collections.abc import Iterable

import msgspec
from django.db import transaction
from django.dispatch import Signal
from django.utils import timezone

from cluster.commands import printable
from cluster.protocol.control import STATUS, ServerStatus
from webadmin.inventory.calls import call_each
from webadmin.inventory.models import Device, Poll, Server

POLL_TIMEOUT_S = 4

servers_polled = Signal()
"""Sent after each periodic poll with `statuses`, a dict by Server of those that answered."""


def poll_servers(servers: Iterable[Server] | None = None) -> dict[Server, ServerStatus]:
    """Polls every enrolled server, unless told which. Returns the statuses that came."""
    asked_at = timezone.now()
    callees = Server.objects.enrolled() if servers is None else servers
    outcomes = call_each(callees, STATUS, None, POLL_TIMEOUT_S)
    statuses = {s: status for s, status in outcomes.items() if isinstance(status, ServerStatus)}
    with transaction.atomic():
        for server in Server.objects.filter(pk__in=[server.pk for server in outcomes]):
            if server in statuses:
                body = msgspec.msgpack.encode(statuses[server])
                news = {"error": "", "answered_at": asked_at, "body": body}
            else:
                news = {"error": printable(str(outcomes[server]))}
            Poll.objects.get_or_create(server=server, defaults={"polled_at": asked_at})
            # Polls overlap, and a slow one must not bury the news of a later one.
            older = Poll.objects.filter(server=server, polled_at__lte=asked_at)
            older.update(polled_at=asked_at, **news)
        present = {client.device for status in statuses.values() for client in status.clients}
        Device.objects.filter(name__in=present).update(last_seen=asked_at)
    return statuses
