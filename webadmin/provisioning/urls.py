from django.urls import path

from webadmin.provisioning import views

app_name = "provisioning"
urlpatterns = [
    path("servers/_new/over-ssh/", views.add, name="add"),
    path("servers/_all/upgrade/", views.upgrade, name="upgrade"),
    path("servers/<str:name>/ssh/", views.access, name="access"),
    path("servers/<str:name>/ssh/trust/", views.trust, name="trust"),
    path("servers/<str:name>/ssh/forget/", views.forget, name="forget"),
    path("servers/<str:name>/start/", views.start, name="start"),
    path("servers/<str:name>/stop/", views.stop, name="stop"),
    path("servers/<str:name>/restart/", views.restart, name="restart"),
    path("servers/<str:name>/logs/", views.logs, name="logs"),
]
