from django.urls import path

from webadmin.dashboards import views

app_name = "dashboards"
urlpatterns = [
    path("dashboards/", views.page, name="first"),
    path("dashboards/dash/", views.dash_resource, name="fragment"),
    path("dashboards/dash/_dash-layout", views.dash_resource),
    path("dashboards/dash/_dash-dependencies", views.dash_resource),
    path("dashboards/dash/_dash-update-component", views.dash_callback),
    path("dashboards/dash/_dash-component-suites/<package>/<path:file>", views.dash_script),
    path("dashboards/<slug:name>/", views.page, name="board"),
    path("dashboards/<slug:name>/<part>.csv", views.download, name="download"),
]
