"""Every route, as every role and as nobody. An app adds its routes in `access/APP.py`."""

import re
from datetime import timedelta
from importlib import import_module
from pathlib import Path

import pytest
from django.http import HttpResponse
from django.test import Client
from django.urls import URLResolver, get_resolver, path

from webadmin.accounts.models import ApiToken
from webadmin.accounts.tokens import issue_api_token
from webadmin.core.access import Audience, allow, rule_of
from webadmin.core.api import Router, build_api
from webadmin.core.views import ListPage
from webadmin.urls import urlpatterns as real_patterns

ROLES = [None, "user", "viewer", "operator", "administrator"]
LEAST_ROLE = {
    route: role
    for table in sorted(Path(__file__).with_name("access").glob("*.py"))
    for route, role in import_module(f"tests.webadmin.access.{table.stem}").LEAST_ROLE.items()
}


def routes(patterns, prefix="/"):
    for pattern in patterns:
        route = prefix + str(pattern.pattern)
        if isinstance(pattern, URLResolver):
            yield from routes(pattern.url_patterns, route)
        elif pattern.name in ("api-root", "openapi-json") or not route.startswith("/api/"):
            yield route


def api_routes():
    paths = Client().get("/api/v1/openapi.json").json()["paths"]
    return {f"{method.upper()} {route}" for route, methods in paths.items() for method in methods}


def is_refused(client, route):
    method, _, pattern = route.rpartition(" ")
    response = client.generic(method or "GET", re.sub(r"<[^>]+>|\{[^}]+\}", "999999", pattern))
    is_sent_to_login = response.get("Location", "").startswith("/login/?next=")
    return response.status_code in (401, 403) or is_sent_to_login


def test_the_table_names_every_route(site):
    assert set(routes(get_resolver().url_patterns)) | api_routes() == set(LEAST_ROLE)


@pytest.mark.parametrize("role", ROLES)
def test_a_role_reaches_just_what_the_table_says(client_of, role):
    client = client_of(role)
    refused = {route for route in LEAST_ROLE if is_refused(client, route)}
    rank = ROLES.index
    assert refused == {route for route, least in LEAST_ROLE.items() if rank(role) < rank(least)}


forgetful = Router()
forgetful.get("/undeclared")(lambda request: "secret")
urlpatterns = [
    path("undeclared", lambda request: HttpResponse("secret")),
    path("scraped", allow(Audience.VIEWER, by_token=True)(lambda request: HttpResponse("figures"))),
    path("other-api/", build_api([forgetful]).urls),
    *real_patterns[1:],
]


@pytest.fixture
def these_urls(settings):
    settings.ROOT_URLCONF = type("Urls", (), {"urlpatterns": urlpatterns})


@pytest.mark.parametrize("url", ["/undeclared", "/other-api/undeclared"])
def test_a_route_that_names_no_audience_is_closed_even_to_administrators(
    these_urls, client_of, url
):
    assert client_of("administrator").get(url).status_code == 403


def test_a_view_class_inherits_no_audience():
    opened = allow(Audience.ANYONE)(type("Opened", (ListPage,), {}))
    assert rule_of(opened.as_view()).audience is Audience.ANYONE
    assert rule_of(type("Derived", (opened,), {}).as_view()) is None


def test_a_view_may_ask_for_a_token(these_urls, client_of):
    statuses = [client_of(role).get("/scraped").status_code for role in ROLES[:3]]
    assert statuses == [401, 403, 200]


def test_a_session_does_not_open_the_api(client, person):
    client.force_login(person("administrator"))
    assert client.get("/api/v1/servers").status_code == 401


def test_a_token_is_kept_hashed_and_ends_with_its_time_or_its_user(client, person):
    def status(secret):
        headers = {"Authorization": f"Bearer {secret}"}
        return client.get("/api/v1/servers", headers=headers).status_code

    user = person("viewer")
    _, good = issue_api_token(user, "good")
    _, expired = issue_api_token(user, "old", timedelta(seconds=-1))
    assert good not in str(list(ApiToken.objects.values()))
    assert [status(good), status(expired), status(good[:-1]), status("é")] == [200, 401, 401, 401]
    user.is_active = False
    user.save()
    assert status(good) == 401


def test_a_form_from_elsewhere_is_refused(person, expect_warning):
    expect_warning("CSRF cookie not set")
    client = Client(enforce_csrf_checks=True)
    client.force_login(person("operator"))
    assert client.post("/jobs/1/cancel/").status_code == 403
