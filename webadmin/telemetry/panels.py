from django.http import HttpRequest
from django.template.loader import render_to_string

from webadmin.core.panels import panel
from webadmin.inventory.models import Device
from webadmin.telemetry.standing import (
    latest_of,
    readiness_of,
    transactions_of,
    volume_names,
    volumes_of,
)


@panel(Device, order=10)
def last_report(request: HttpRequest, device: Device) -> str:
    if not device.has_joined:
        return ""
    latest = latest_of(device)
    context: dict[str, object] = {"device": device, "latest": latest}
    if latest and (report := latest.report):
        context["report"] = report
        context["volumes"] = volumes_of(report, volume_names())
        context["readiness"] = readiness_of(report)
        context["transactions"] = transactions_of(report)
        context["links"] = [(link, link.rtt_us / 1000) for link in report.links]
    return render_to_string("telemetry/panel.html", context, request)
