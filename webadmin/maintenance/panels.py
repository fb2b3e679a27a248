from django.http import HttpRequest
from django.template.loader import render_to_string

from webadmin.core.access import Audience
from webadmin.core.panels import panel
from webadmin.inventory.models import Volume

_JOBS = {
    "resolve": ("Resolve", "Has the replicas exchange their changes, and checks that they agree."),
    "scrub": ("Scrub", "Has each replica read all that it holds, and mend it from the others."),
    "snapshot": ("Take a snapshot", "Keeps the volume as it is now, for anyone to look back at."),
}


@panel(Volume, order=60)
def upkeep(request: HttpRequest, volume: Volume) -> str:
    if not Audience.OPERATOR.admits(request.user):
        return ""
    return render_to_string("maintenance/panel.html", {"volume": volume, "jobs": _JOBS}, request)
