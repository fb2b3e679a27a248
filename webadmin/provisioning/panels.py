from django.http import HttpRequest
from django.template.loader import render_to_string

from webadmin.core.panels import panel
from webadmin.inventory.models import Server
from webadmin.provisioning.models import SshHost


@panel(Server, order=10)
def machine(request: HttpRequest, server: Server) -> str:
    context = {"server": server, "host": SshHost.objects.filter(server=server).first()}
    return render_to_string("provisioning/panel.html", context, request)
