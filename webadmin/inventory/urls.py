from django.urls import path

from webadmin.inventory.views import devices, servers, volumes, vsgs

# No name begins with an underscore, so `_new` never hides the page of an object.
app_name = "inventory"
urlpatterns = [
    path("servers/", servers.index, name="servers"),
    path("servers/<str:name>/", servers.detail, name="server"),
    path("servers/<str:name>/edit/", servers.edit, name="edit-server"),
    path("servers/<str:name>/drain/", servers.drain, name="drain-server"),
    path("servers/<str:name>/remove/", servers.remove, name="remove-server"),
    path("vsgs/", vsgs.index, name="vsgs"),
    path("vsgs/_new/", vsgs.add, name="add-vsg"),
    path("vsgs/<str:name>/replicas/", vsgs.members, name="vsg-members"),
    path("vsgs/<str:name>/delete/", vsgs.delete, name="delete-vsg"),
    path("volumes/", volumes.grid, name="volumes"),
    path("volumes/_new/", volumes.add, name="add-volume"),
    path("volumes/<str:name>/", volumes.detail, name="volume"),
    path("volumes/<str:name>/edit/", volumes.edit, name="edit-volume"),
    path("volumes/<str:name>/move/", volumes.move, name="move-volume"),
    path("volumes/<str:name>/mount/", volumes.mount, name="mount-volume"),
    path("volumes/<str:name>/unmount/", volumes.unmount, name="unmount-volume"),
    path("volumes/<str:name>/delete/", volumes.delete, name="delete-volume"),
    path("users/<str:name>/home/", volumes.add_home, name="add-home"),
    path("laptops/", devices.index, name="devices"),
    path("laptops/<str:name>/", devices.detail, name="device"),
    path("laptops/<str:name>/revoke/", devices.revoke, name="revoke-device"),
    path("laptops/<str:name>/delete/", devices.delete, name="delete-device"),
]
