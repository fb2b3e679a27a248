from django.http import HttpRequest
from django.template.loader import render_to_string

from webadmin.backups.models import Backup
from webadmin.core.access import Audience
from webadmin.core.panels import panel
from webadmin.inventory.models import Volume

_SHOWN = 3


@panel(Volume, order=70)
def backups(request: HttpRequest, volume: Volume) -> str:
    if not Audience.VIEWER.admits(request.user):
        return ""
    latest = Backup.objects.ours().filter(volume_id=volume.pk).select_related("target")[:_SHOWN]
    return render_to_string("backups/panel.html", {"volume": volume, "backups": latest}, request)
