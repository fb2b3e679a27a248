"""The real client against the real views, over HTTP."""

import dataclasses
import stat
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from cluster.enrolment import EnrolmentError, client, join, load, renew, renewal_due, store
from cluster.enrolment.tokens import Token
from rpc2 import Role, certificates
from webadmin.authority import issuing
from webadmin.authority.models import Certificate
from webadmin.enrolment.admission import issue_token
from webadmin.inventory.configuration import publish
from webadmin.inventory.models import Device, Server


@pytest.fixture
def server(site, live_server, settings):
    settings.ADMIN_URL = live_server.url
    return Server.objects.create(name="server-1", listen="127.0.0.1:7", addresses=["127.0.0.1:9"])


@pytest.fixture
def laptop(server, person):
    return Device.objects.create(name="laptop-1", user=person("user"))


@pytest.fixture
def lose_answer(monkeypatch):
    def arm():
        def post(*arguments, real=client._post):
            real(*arguments)
            monkeypatch.undo()
            raise EnrolmentError("lost")

        monkeypatch.setattr(client, "_post", post)

    return arm


def test_a_laptop_joins_as_its_user_and_keeps_one_private_file(laptop, tmp_path):
    joined = join(issue_token(laptop), tmp_path, Role.DEVICE)
    identity = joined.identity
    assert (identity.role, identity.name, identity.user) == (Role.DEVICE, "laptop-1", "user-1")
    assert [(s.name, s.addresses) for s in joined.servers] == [("server-1", ("127.0.0.1:9",))]
    assert load(tmp_path) == joined
    assert [stat.S_IMODE(file.stat().st_mode) for file in tmp_path.iterdir()] == [0o600]


def test_a_server_learns_where_to_listen(server, tmp_path):
    assert join(issue_token(server), tmp_path, Role.SERVER).listen == "127.0.0.1:7"


def test_of_several_who_race_for_a_token_one_joins(laptop, tmp_path):
    token = issue_token(laptop)

    def attempt(number):
        try:
            return join(token, tmp_path / str(number), Role.DEVICE).identity.name
        except EnrolmentError as error:
            return str(error).partition(":")[0]

    with ThreadPoolExecutor(4) as pool:
        outcomes = sorted(pool.map(attempt, range(4)))
    assert outcomes == ["laptop-1"] + ["the token has already been used"] * 3


def test_an_expired_token_says_so(laptop, tmp_path):
    with pytest.raises(EnrolmentError, match="the token expired at"):
        join(issue_token(laptop, lifetime=timedelta(seconds=-1)), tmp_path, Role.DEVICE)
    assert join(issue_token(laptop), tmp_path, Role.DEVICE).identity.name == "laptop-1"


def test_a_new_token_withdraws_the_unused_one(laptop, tmp_path):
    first = issue_token(laptop)
    issue_token(laptop)
    with pytest.raises(EnrolmentError, match="withdrawn"):
        join(first, tmp_path, Role.DEVICE)


def test_a_token_of_the_wrong_role_is_not_spent(server, tmp_path):
    token = issue_token(server)
    with pytest.raises(EnrolmentError, match="is for a server: give it to `vice join`"):
        join(token, tmp_path, Role.DEVICE)
    assert join(token, tmp_path, Role.SERVER).identity.role is Role.SERVER


def test_a_folder_joins_only_once(laptop, tmp_path):
    joined = join(issue_token(laptop), tmp_path, Role.DEVICE)
    with pytest.raises(EnrolmentError, match="already joined, as laptop-1"):
        join(issue_token(laptop), tmp_path, Role.DEVICE)
    assert load(tmp_path) == joined


def test_an_admin_of_another_authority_is_not_believed(laptop, tmp_path):
    token = dataclasses.replace(Token.decode(issue_token(laptop)), fingerprint=bytes(32))
    with pytest.raises(EnrolmentError, match="not signed by this cluster's authority"):
        join(token.encode(), tmp_path, Role.DEVICE)
    assert not (tmp_path / "membership.json").exists()


def test_an_answer_to_another_question_is_not_believed(laptop, tmp_path, monkeypatch):
    join(issue_token(laptop), tmp_path, Role.DEVICE)
    answers, post = [], client._post
    monkeypatch.setattr(client, "_post", lambda *a: answers.append(post(*a)) or answers[0])
    renew(tmp_path)
    with pytest.raises(EnrolmentError, match="not signed"):
        renew(tmp_path)


def test_lost_answers_lock_nobody_out(laptop, tmp_path, lose_answer):
    token = issue_token(laptop)
    for step in (lambda: join(token, tmp_path, Role.DEVICE), lambda: renew(tmp_path)):
        lose_answer()
        with pytest.raises(EnrolmentError, match="lost"):
            step()
        assert step().identity.serial == Certificate.objects.get().serial


def test_an_expired_certificate_renews_and_keeps_its_serial(laptop, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(issuing.LIFETIMES, Role.DEVICE, timedelta(days=-1))
        old = join(issue_token(laptop), tmp_path, Role.DEVICE)
    assert old.identity.expires_s < time.time()
    number = publish().number
    new = renew(tmp_path)
    assert new.identity.serial == old.identity.serial
    assert not renewal_due(new, time.time())
    assert renewal_due(new, new.identity.expires_s - 100 * 86400)
    assert publish().number == number


def test_another_key_cannot_renew_a_certificate(laptop, tmp_path):
    joined = join(issue_token(laptop), tmp_path, Role.DEVICE)
    other = dataclasses.replace(joined.credentials, key_pem=certificates.new_key())
    store(tmp_path, dataclasses.replace(joined, credentials=other))
    with pytest.raises(EnrolmentError, match="revoked or unknown"):
        renew(tmp_path)


@pytest.mark.parametrize("how", ["revoked", "deleted", "user deleted", "joined elsewhere"])
def test_a_revoked_laptop_cannot_come_back(laptop, tmp_path, how):
    token = issue_token(laptop)
    serial = join(token, tmp_path, Role.DEVICE).identity.serial
    laptop.refresh_from_db()
    {
        "revoked": lambda: issuing.revoke(laptop.certificate),
        "deleted": laptop.delete,
        "user deleted": laptop.user.delete,
        "joined elsewhere": lambda: join(issue_token(laptop), tmp_path / "new", Role.DEVICE),
    }[how]()
    assert publish().revoked_serials == (serial,)
    with pytest.raises(EnrolmentError, match="revoked"):
        renew(tmp_path)


def test_a_laptop_waits_for_the_first_server_without_losing_its_token(laptop, server, tmp_path):
    token = issue_token(laptop)
    server.delete()
    with pytest.raises(EnrolmentError, match="no server yet"):
        join(token, tmp_path, Role.DEVICE)
    Server.objects.create(name="server-2", addresses=["127.0.0.1:9"])
    assert join(token, tmp_path, Role.DEVICE).servers[0].name == "server-2"


@pytest.mark.parametrize("url", ["/enrolment/join", "/enrolment/renew"])
@pytest.mark.parametrize(
    ("body", "status"),
    [
        (b"", 400),
        (b"\xff", 400),
        (b'{"serial": 1, "request_pem": "AAAA", "nonce": ""}', 400),
        (b'{"serial": 99999999999999999999, "token_id": "\\u0000"}', 400),
        (b" " * 5000, 413),
    ],
    ids=range(5),
)
def test_a_malformed_request_gets_a_reason(client_of, url, body, status):
    response = client_of(None).post(url, body, "application/json")
    assert response.status_code == status
    assert response.json()["error"]
