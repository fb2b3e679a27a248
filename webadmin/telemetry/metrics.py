"""The present state, for Prometheus. It keeps the history itself."""

from collections.abc import Iterable, Iterator
from datetime import datetime

from django.db.models import Count, Max
from django.http import HttpRequest, HttpResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cluster.protocol.reports import ServerCounts
from webadmin.alerts.models import Alert
from webadmin.backups.models import Backup
from webadmin.core.access import Audience, allow
from webadmin.core.health import verdict
from webadmin.inventory import state
from webadmin.inventory.models import Device
from webadmin.jobs.models import UNFINISHED, Job, Pulse
from webadmin.telemetry.collecting import last_collected
from webadmin.telemetry.standing import latest_of

Reading = tuple[str, str, float | datetime | None]
"""A metric's name and meaning, and one subject's value if it is known."""


@allow(Audience.VIEWER, by_token=True)
def metrics(request: HttpRequest) -> HttpResponse:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Cluster())
    return HttpResponse(generate_latest(registry), content_type=CONTENT_TYPE_LATEST)


class _Cluster(Collector):
    def collect(self) -> Iterable[Metric]:
        families: dict[str, GaugeMetricFamily | CounterMetricFamily] = {}
        for labels, readings in _subjects():
            for name, meaning, value in readings:
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                if name not in families:
                    families[name] = kind(f"codetta_{name}", meaning, labels=list(labels))
                if value is not None:
                    number = value.timestamp() if isinstance(value, datetime) else value
                    families[name].add_metric(list(labels.values()), number)
        return families.values()


def _subjects() -> Iterator[tuple[dict[str, str], Iterable[Reading]]]:
    yield {}, _of_control_plane()
    servers, collected = state.live_servers(), last_collected()
    for server in servers:
        page = collected.get(server.server.pk)
        yield {"server": server.server.name}, _of_server(server, page.counts if page else None)
    backups = Backup.objects.filter(fault="").values_list("volume_id").annotate(Max("taken_at"))
    backed_up: dict[int, datetime] = dict(backups.order_by())
    for live in state.live_volumes(servers):
        labels = {"volume": live.volume.name}
        yield labels, _of_volume(live, backed_up.get(live.volume.pk))
        for replica in live.replicas:
            lag = "replica_lag_entries", "Entries that only others have.", replica.lag_entries
            yield labels | {"server": replica.server.name}, [lag]
    for device in Device.objects.select_related("latest"):
        yield {"device": device.name}, _of_device(device)
    for kind, count in Alert.objects.raised().values_list("kind").annotate(Count("pk")).order_by():
        yield {"kind": kind}, [("alerts", "Alerts that are raised.", count)]


def _of_control_plane() -> Iterator[Reading]:
    pulse = Pulse.objects.filter(name=Pulse.SCHEDULER).values_list("at", flat=True).first()
    waiting = Job.objects.filter(state__in=UNFINISHED).count()
    yield "health", "0 is healthy, 1 a warning, 2 critical.", verdict().severity
    yield "jobs_unfinished", "Jobs that are queued or running.", waiting
    yield "worker_seen_timestamp_seconds", "When a worker last ran a periodic task.", pulse


def _of_server(live: state.LiveServer, counts: ServerCounts | None) -> Iterator[Reading]:
    yield "server_up", "Whether the last poll was answered.", live.reach is state.Reach.UP
    if status := live.status:
        yield "server_disk_bytes", "The size of its disk.", status.disk_total_bytes
        yield "server_disk_free_bytes", "What is free of its disk.", status.disk_free_bytes
        yield "server_clients", "Laptops that are connected.", len(status.clients)
    if counts:
        yield "server_operations_total", "Calls by laptops.", counts.operations
        yield "server_callback_breaks_total", "Callbacks broken.", counts.breaks
        yield "server_resolutions_total", "Replays of a log.", counts.resolutions
        yield "server_rewrites_total", "New versions of files.", counts.rewrites
        yield "server_shared_rewrites_total", "Those by another user.", counts.shared_rewrites


def _of_volume(live: state.LiveVolume, backed_up: datetime | None) -> Iterator[Reading]:
    yield "volume_replicas", "Replicas that it should have.", len(live.replicas)
    yield "volume_serving_replicas", "Those that serve.", sum(r.is_serving for r in live.replicas)
    yield "volume_backup_timestamp_seconds", "Its newest sound backup.", backed_up
    if status := live.freshest:
        yield "volume_used_bytes", "The size of its files.", status.used_bytes
        yield "volume_conflicts", "Conflicts that are not settled.", status.conflicts


def _of_device(device: Device) -> Iterator[Reading]:
    yield "device_seen_timestamp_seconds", "Its last contact.", device.last_seen
    yield "device_bandwidth_bits_per_second", "As last estimated.", device.bandwidth_bps
    yield "device_pending_bytes", "Unsent work, as last reported.", device.pending_bytes
    if latest := latest_of(device):
        oldest, dropped = latest.oldest_change_at, latest.dropped_reports
        yield "device_oldest_change_timestamp_seconds", "Its oldest unsent change.", oldest
        yield "device_errors_total", "Warnings and errors that Venus logged.", latest.errors
        yield "device_dropped_reports_total", "Reports that were bad or too many.", dropped
