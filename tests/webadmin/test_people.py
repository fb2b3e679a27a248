"""Users, groups, tokens, laptops and logging in."""

import re
import shlex
from datetime import timedelta
from html import unescape

import pytest
from django.core.management import call_command
from django.db.models import F
from django.test import Client

from cluster.enrolment.tokens import Token
from webadmin.accounts import throttle
from webadmin.accounts.models import LoginAttempt, Role, User
from webadmin.audit.models import AuditEntry
from webadmin.inventory.configuration import publish
from webadmin.inventory.models import Device

STRONG = "a long one 7"


def log_in(password, name="user-1", address="192.0.2.1", **headers):
    form = {"username": name, "password": password}
    return Client(REMOTE_ADDR=address, headers=headers).post("/login/", form).status_code


def test_users_and_groups_reach_the_servers_and_the_audit_log(api):
    call = api()
    call("POST groups", {"name": "staff"})
    call("POST users", {"username": "user-9", "groups": ["staff"], "password": STRONG})
    assert log_in(STRONG, "user-9") == 302
    assert {a.name: a.groups for a in publish().accounts}["user-9"] == ("staff",)
    call("PATCH users/user-9", {"role": "viewer"})
    assert call.items("groups") == [{"name": "staff", "members": ["user-9"]}]
    call("PUT groups/staff", {"members": []})
    call.client.post("/users/user-9/edit/", {"role": "viewer"})
    assert "user-9" not in {account.name for account in publish().accounts}
    call.client.post("/users/user-9/delete/", {"confirmation": "user-9"})
    log = [(e["action"], e["subject"], e["before"], e["after"]) for e in call.items("audit")]
    assert log[0][:2] == ("deleted", "user-9")
    assert log[1:4] == [
        ("changed", "user-9", {"is_active": True}, {"is_active": False}),
        ("changed", "staff", {"members": ["user-9"]}, {"members": []}),
        ("changed", "user-9", {"role": "user"}, {"role": "viewer"}),
    ]
    assert "md5" not in str(log) and STRONG not in str(log)


def test_bad_input_names_its_field_and_makes_nothing(api):
    call = api()
    call("POST groups", {"name": "staff"})
    for change, cause in [
        ({"username": "System:AnyUser"}, "username: Use letters"),
        ({"username": "staff"}, "username: A group has this name"),
        ({"username": "x" * 65}, "username: Ensure this value has at most 64"),
        ({"password": "password"}, "password: This password is too common"),
        ({"email": "nonsense"}, "email: Enter a valid"),
        ({"groups": ["absent"]}, "groups: No group is named"),
        ({"full_name": "\ud800"}, "full_name"),
    ]:
        assert cause in call.refusal("POST users", {"username": "user-9", **change})
    page = call.client.post("/users/_new/", {"username": "staff", "role": "user"}).text
    assert 'id="id_username_error">A group has this name' in page
    assert User.objects.count() == 1
    assert "days: A token lasts" in call.refusal("POST tokens", {"name": "n", "days": 10**30})


def test_the_last_administrator_stays(api):
    call, route = api(), "users/administrator-1"
    for method, body in [
        ("PATCH", {"role": "user"}),
        ("PATCH", {"is_active": False}),
        ("DELETE", {}),
    ]:
        assert "last administrator" in call.refusal(f"{method} {route}", body)
    call("POST users", {"username": "heir", "role": "administrator"})
    call(f"DELETE {route}")


def test_guessing_is_throttled_until_the_window_has_passed(person):
    person("user")
    limit = throttle.MAX_FOR_NAME_FROM_ADDRESS
    assert [log_in("wrong") for _ in range(limit + 1)] == [200] * limit + [429]
    assert log_in("password-1") == 429
    assert log_in("password-1", address="192.0.2.2") == 302
    LoginAttempt.objects.update(at=F("at") - throttle.WINDOW - timedelta(seconds=1))
    assert log_in("password-1") == 302
    assert not LoginAttempt.objects.exists()


def test_only_a_proxy_on_this_host_may_name_the_address(site, settings, monkeypatch):
    settings.ADMIN_URL = "https://admin.example.org"
    monkeypatch.setattr(throttle, "MAX_FROM_ADDRESS", 1)

    def attempt(name, peer, claim):
        return log_in("wrong", name, peer, X_Forwarded_For=claim)

    assert [attempt(n, "192.0.2.1", f"192.0.2.{n}") for n in "23"] == [200, 429]
    assert [attempt(n, "127.0.0.1", f"192.0.2.{n}") for n in "45"] == [200, 200]
    assert attempt("6", "127.0.0.1", "192.0.2.6, 192.0.2.5") == 429


def test_changing_a_password_needs_the_present_one_and_ends_other_sessions(client_of):
    here, elsewhere = client_of("user"), client_of("user")
    form = {"present": "password-1", "password": STRONG, "again": STRONG}
    assert "not your password" in here.post("/password/", {**form, "present": "x"}).text
    assert "The two differ" in here.post("/password/", {**form, "again": "x"}).text
    here.post("/password/", form)
    assert [client.get("/").status_code for client in (here, elsewhere)] == [200, 302]


def test_a_token_is_shown_once_and_revoked_by_its_owner_or_an_administrator(api):
    user = api("user")
    page = user.client.post("/tokens/_new/", {"name": "script", "days": 1}).text
    (secret,) = re.findall(r"cdt_[\w-]+", page)
    script = Client(headers={"Authorization": f"Bearer {secret}"})
    assert secret not in user.client.get("/tokens/").text + str(AuditEntry.objects.values())
    route = f"DELETE tokens/{script.get('/api/v1/tokens').json()['items'][0]['id']}"
    api("operator")(route, status=404)
    api()(route)
    assert script.get("/api/v1/tokens").status_code == 401


def test_a_laptop_gets_one_command_with_a_token_for_this_admin(client_of, settings):
    page = client_of("user").post("/laptops/_new/command/", {"name": "laptop-1"}).text
    words = shlex.split(unescape(re.search("<code>(curl.*?)</code>", page)[1]))
    assert words[2:7] == [f"{settings.ADMIN_URL}/install.py", "|", "python3", "-", "laptop"]
    assert Token.decode(words[-1]).admin_url == settings.ADMIN_URL
    assert "Waiting for laptop-1" in page


def test_a_plain_user_has_only_their_own_laptops_and_account(api, person):
    Device.objects.create(name="theirs", user=person("administrator"))
    user = api("user")
    user.client.post("/laptops/_new/command/", {"name": "mine", "user": "administrator-1"})
    assert [(d["name"], d["user"]) for d in user.items("devices")] == [("mine", "user-1")]
    assert [each["username"] for each in user.items("users")] == ["user-1"]
    assert "theirs" not in user.client.get("/laptops/").text
    for url in ("", "revoke/", "delete/", "progress/"):
        assert user.client.get(f"/laptops/theirs/{url}").status_code == 404
    assert user.client.post("/laptops/theirs/invite/").status_code == 404
    assert user.client.get("/users/administrator-1/").status_code == 404
    for route in ("GET devices/theirs", "DELETE devices/theirs", "POST devices/theirs/revoke"):
        user(route, status=404)
    assert "name: The control plane" in user.refusal("POST enrolment/devices", {"name": "control"})


@pytest.mark.parametrize(("role", "revoking"), [("viewer", 403), ("operator", 204)])
def test_only_an_administrator_gets_a_token_for_anothers_laptop(api, person, role, revoking):
    Device.objects.create(name="theirs", user=person("user"))
    call = api(role)
    call("POST enrolment/devices", {"name": "new", "user": "user-1"}, status=403)
    call("POST enrolment/devices/theirs/token", status=403)
    assert call.client.post("/laptops/theirs/invite/").status_code == 403
    api()("POST enrolment/devices/theirs/token")
    call("POST devices/theirs/revoke", status=revoking)
    assert Device.objects.get().tokens.exists() == (revoking == 403)


def test_the_fixture_describes_every_role_in_order(api):
    call_command("loaddata", "roles", verbosity=0)
    assert [each["role"] for each in api("user").items("roles")] == Role.values
