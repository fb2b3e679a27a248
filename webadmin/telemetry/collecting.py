"""Fetching reports from the servers. A cursor moves in the transaction that stores its page."""

import time
from collections import Counter
from collections.abc import Iterable
from datetime import datetime

from django.db import transaction
from django.utils import timezone
from msgspec import msgpack, structs

from cluster.protocol.reports import COLLECT_REPORTS, Collected, Cursor, ServerCounts
from rpc2 import LinkDown, Refused
from webadmin.inventory.calls import call
from webadmin.inventory.models import Server
from webadmin.inventory.state import LiveServer, Reach, live_servers, live_volumes
from webadmin.telemetry import intake
from webadmin.telemetry.models import Bookmark, Lock, ServerSample

_CALL_TIMEOUT_S = 5
_TURN_S = 2
"""One server's backlog must not hold up the others' news."""
_NOTHING = Collected(Cursor(), (), False, 0, ServerCounts(), {})


def collect() -> None:
    """A server that does not answer keeps its reports, and the poll tells of it."""
    servers = live_servers()
    lags: Counter[Server] = Counter()
    for volume in live_volumes(servers):
        for replica in volume.replicas:
            lags[replica.server] += replica.lag_entries
    for live in _reachable(servers):
        until_s = time.monotonic() + _TURN_S
        while _collect_page(live, lags[live.server]) and time.monotonic() < until_s:
            pass


def _reachable(servers: Iterable[LiveServer]) -> list[LiveServer]:
    return [live for live in servers if live.reach in (Reach.UP, Reach.UNKNOWN)]


def _collect_page(live: LiveServer, lag_entries: int) -> bool:
    """Says whether more is waiting."""
    earlier = _bookmark(live.server)
    try:
        page = call(live.server, COLLECT_REPORTS, earlier.cursor, _CALL_TIMEOUT_S)
    except (LinkDown, Refused):
        return False
    now = timezone.now()
    with transaction.atomic():
        Lock.hold("collection")
        is_known = Server.objects.filter(pk=live.server.pk).exists()
        if not is_known or _bookmark(live.server) != earlier:
            return False  # another worker got there first
        base = earlier if earlier.cursor.epoch == page.cursor.epoch else _NOTHING
        intake.store(page.reports, Counter(page.dropped) - Counter(base.dropped), now)
        _sample(live, lag_entries, now, page, base.counts).save()
        body = msgpack.encode(structs.replace(page, reports=()))
        Bookmark.objects.update_or_create(server=live.server, defaults={"body": body})
    return page.more


def _bookmark(server: Server) -> Collected:
    row = Bookmark.objects.filter(server=server).first()
    return msgpack.decode(row.body, type=Collected) if row else _NOTHING


def _sample(
    live: LiveServer, lag_entries: int, at: datetime, page: Collected, base: ServerCounts
) -> ServerSample:
    return ServerSample(
        server=live.server,
        at=at,
        disk_used_percent=live.disk_used_percent,
        clients=len(live.status.clients) if live.status else None,
        callbacks=page.callbacks,
        lag_entries=lag_entries,
        # A total falls when a volume leaves the server.
        **{n: max(getattr(page.counts, n) - getattr(base, n), 0) for n in ServerSample.SUMS},
    )


def last_collected() -> dict[int, Collected]:
    """By server, without the reports."""
    rows = Bookmark.objects.values_list("server", "body")
    return {server: msgpack.decode(body, type=Collected) for server, body in rows}
