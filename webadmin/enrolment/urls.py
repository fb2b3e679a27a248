from django.urls import path

from cluster.enrolment.exchange import JOIN_PATH, RENEW_PATH
from webadmin.enrolment import pages, views

app_name = "enrolment"
urlpatterns = [
    path(JOIN_PATH, views.join, name="join"),
    path(RENEW_PATH, views.renew, name="renew"),
    path("install.py", pages.installer, name="installer"),
    path("install/wheel", pages.wheel, name="wheel"),
    path("servers/_new/command/", pages.add_server, name="add-server"),
    path("servers/<str:name>/invite/", pages.server_command, name="server-command"),
    path("servers/<str:name>/progress/", pages.server_progress, name="server-progress"),
    path("laptops/_new/command/", pages.add_device, name="add-device"),
    path("laptops/<str:name>/invite/", pages.device_command, name="device-command"),
    path("laptops/<str:name>/progress/", pages.device_progress, name="device-progress"),
]
