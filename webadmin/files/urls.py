from django.urls import path

from webadmin.files import views

app_name = "files"
urlpatterns = [
    path("files/", views.top, name="top"),
    path("files/<str:name>/", views.browse, name="browse"),
    path("files/<str:name>/history/", views.history, name="history"),
    path("files/<str:name>/snapshots/", views.snapshots, name="snapshots"),
    path("files/<str:name>/acl/", views.access, name="acl"),
    path("files/<str:name>/download/", views.download, name="download"),
]
