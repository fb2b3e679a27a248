"""Publishing each alert and each conflict once as it begins, and once as it ends."""

import re
from contextlib import suppress
from hashlib import blake2b
from typing import TypeVar

import msgspec
from django.db import transaction

from cluster.commands import printable
from webadmin.core.health import verdict
from webadmin.inventory.state import live_servers, live_volumes
from webadmin.jobs import events
from webadmin.jobs.run import JobFailure
from webadmin.maintenance.models import Announced
from webadmin.maintenance.replicas import open_replica

Event = TypeVar("Event", bound=msgspec.Struct)

_FIGURES = re.compile(r"(?<![\w.-])\d[\d,.]*")


class AlertEvent(msgspec.Struct):
    severity: str
    summary: str
    next_step: str


class ConflictEvent(msgspec.Struct):
    id: str
    volume: str
    path: str
    kind: str
    users: list[str]


def announce_alerts() -> None:
    alerts = {}
    for reason in verdict().reasons:
        # A disk that goes from 91% to 92% is the same alert.
        gist = f"{reason.severity} {_FIGURES.sub('', reason.summary)}"
        event = AlertEvent(reason.severity.name.lower(), reason.summary, reason.next_step)
        alerts[blake2b(gist.encode(), digest_size=16).hexdigest()] = event
    _announce("alerts", alerts, AlertEvent, "alert.raised", "alert.cleared")


def announce_conflicts() -> None:
    known = set(Announced.objects.values_list("scope", flat=True))
    for live in live_volumes(live_servers()):
        volume, scope = live.volume, f"conflicts in {live.volume.pk}"
        is_served = any(replica.is_serving for replica in live.replicas)
        if not (is_served and live.freshest and (live.freshest.conflicts or scope in known)):
            continue
        with suppress(JobFailure), open_replica(volume) as replica:  # the next poll tries again
            conflicts = {
                conflict.id: ConflictEvent(
                    conflict.id,
                    volume.name,
                    printable(conflict.path),
                    conflict.kind.name.lower(),
                    sorted({conflict.by.user, *(v.author.user for v in conflict.versions)}),
                )
                for conflict in replica.conflicts()
            }
            _announce(scope, conflicts, ConflictEvent, "conflict.opened", "conflict.settled")


@transaction.atomic
def _announce(
    scope: str, present: dict[str, Event], shape: type[Event], begun: str, ended: str
) -> None:
    """Polls overlap. Whoever adds or deletes the row is the one to publish."""
    earlier = {row.key: row for row in Announced.objects.filter(scope=scope)}
    for key in earlier.keys() - present.keys():
        if earlier[key].delete()[0]:
            events.publish(ended, msgspec.convert(earlier[key].event, shape))
    for key in present.keys() - earlier.keys():
        fields = {"event": msgspec.to_builtins(present[key])}
        if Announced.objects.get_or_create(scope=scope, key=key, defaults=fields)[1]:
            events.publish(begun, present[key])
