"""Every app's `urls` and `api`, gathered."""

from django.urls import URLResolver, include, path

from webadmin.core.api import build_api
from webadmin.core.apps import modules_named

api = build_api(module.router for module in modules_named("api") if hasattr(module, "router"))

urlpatterns: list[URLResolver] = [
    path("api/v1/", api.urls),
    *(path("", include(module)) for module in modules_named("urls")),
]
