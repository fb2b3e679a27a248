from collections.abc import Callable, Iterator
from dataclasses import replace

from django.urls import reverse

from cluster.commands import humane_size, plural
from webadmin.core.health import Reason, Severity, health_check
from webadmin.inventory.configuration import published_number
from webadmin.inventory.state import (
    LiveServer,
    LiveVolume,
    Reach,
    Standing,
    live_servers,
    live_volumes,
)

_DISK_WARNING_PERCENT = 90
_DISK_CRITICAL_PERCENT = 98
_QUOTA_WARNING_SHARE = 0.9


@health_check
def cluster() -> Iterator[Reason]:
    """An absent laptop is normal, so laptops give no reason."""
    servers = live_servers()
    volumes = live_volumes(servers)
    if not servers:
        yield Reason(
            Severity.WARNING,
            "There are no servers yet.",
            "Add one, then a volume.",
            reverse("inventory:servers"),
        )
    elif not any(live.volume.is_root for live in volumes):
        yield Reason(
            Severity.WARNING,
            "Laptops have nothing to mount.",
            "Create a volume. The first becomes the root of the shared tree.",
            reverse("inventory:volumes"),
        )
    if unknown := sum(live.reach is Reach.UNKNOWN for live in servers):
        yield Reason(
            Severity.WARNING,
            f"There is no recent news of {plural(unknown, 'server')}. Files do not depend on it.",
            "Check that `codetta worker` and `codetta scheduler` run, and reach the broker.",
        )
    number = published_number()
    for server in servers:
        yield from _leading_to(server.server.get_absolute_url, _of_server(server, number))
    for volume in volumes:
        yield from _leading_to(volume.volume.get_absolute_url, _of_volume(volume))


def _leading_to(page: Callable[[], str], reasons: Iterator[Reason]) -> Iterator[Reason]:
    return (replace(reason, url=reason.url or page()) for reason in reasons)


def _of_server(live: LiveServer, number: int) -> Iterator[Reason]:
    name = live.server.name
    if live.reach is Reach.NOT_JOINED:
        yield Reason(Severity.WARNING, f"{name} has not joined.", "Paste its command on it.")
    if live.reach is Reach.REVOKED:
        step = "Join it again with a new token, or remove it."
        yield Reason(Severity.WARNING, f"The certificate of {name} is revoked.", step)
    if live.reach is Reach.UNREACHABLE and live.poll:
        yield Reason(
            Severity.WARNING,
            f"{name} cannot be reached.",
            f"Check that `vice serve` runs there, and that `{live.server.addresses[0]}` is open.",
            evidence=live.poll.error,
        )
    if live.reach is not Reach.UP or live.status is None:
        return
    if (used := live.disk_used_percent or 0) >= _DISK_WARNING_PERCENT:
        yield Reason(
            Severity.CRITICAL if used >= _DISK_CRITICAL_PERCENT else Severity.WARNING,
            f"The disk of {name} is {used}% full: {humane_size(live.status.disk_free_bytes)} left.",
            "Add space, shorten history or move a volume away.",
        )
    if live.status.configuration_number > number:
        yield Reason(
            Severity.CRITICAL,
            f"{name} has a newer configuration than this database, and ignores changes made here.",
            "The database is older than the cluster: have it adopt the servers' configuration.",
            reverse("maintenance:adopt"),
        )


def _of_volume(live: LiveVolume) -> Iterator[Reason]:
    name, quota_bytes = live.volume.name, live.volume.quota_bytes
    standings = {replica.standing for replica in live.replicas}
    serving = [replica.server for replica in live.replicas if replica.is_serving]
    if not serving and Standing.UNKNOWN not in standings:
        yield Reason(
            Severity.CRITICAL,
            f"No replica of the volume {name} answers.",
            "Bring back any one of its servers. Laptops keep their work until then.",
        )
    elif len(serving) == 1 < len(live.replicas) and Standing.UNKNOWN not in standings:
        yield Reason(
            Severity.WARNING,
            f"The volume {name} is down to one of its {len(live.replicas)} replicas.",
            f"Keep {serving[0]} running until another is back in step.",
        )
    elif Standing.MISSING in standings:
        yield Reason(
            Severity.WARNING,
            f"A server lacks its replica of the volume {name}.",
            "If this lasts, look for a failed job that sends the configuration.",
        )
    if Standing.DIVERGED in standings:
        yield Reason(
            Severity.CRITICAL,
            f"Replicas of the volume {name} differ, though they hold the same changes.",
            "Stop one server at a time and run `vice check` on it.",
        )
    if (status := live.freshest) is None:
        return
    if quota_bytes and status.used_bytes >= _QUOTA_WARNING_SHARE * quota_bytes:
        used = f"{humane_size(status.used_bytes)} of its {humane_size(quota_bytes)}"
        step = "Raise the quota or remove files."
        yield Reason(Severity.WARNING, f"The volume {name} has used {used}.", step)
    if status.conflicts:
        yield Reason(
            Severity.WARNING,
            f"The volume {name} has {plural(status.conflicts, 'conflict')}. Every version is kept.",
            "Settle them in the inbox, or with `venus repair` on a laptop.",
            reverse("conflicts:inbox", query={"volume": name}),
        )
