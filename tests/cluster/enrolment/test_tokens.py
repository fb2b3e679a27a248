import socket

import pytest

from cluster.enrolment import EnrolmentError, join, tokens
from cluster.enrolment.tokens import Token, check_admin_url
from rpc2 import Role

TOKEN = Token(Role.DEVICE, "https://admin.example.org", bytes(range(32)), b"s" * 16)


def test_a_token_survives_being_wrapped():
    text = TOKEN.encode()
    assert Token.decode(f" {text[:40]}\n  {text[40:]}\n") == TOKEN


def test_any_changed_or_missing_character_is_noticed():
    text = TOKEN.encode()
    for at in range(len("codetta-"), len(text)):
        changed = (text[:at] + other + text[at + 1 :] for other in ("A", "B", "é", "!", ""))
        for wrong in {*changed, text[:at]} - {text}:
            with pytest.raises(EnrolmentError, match="mistyped or cut short"):
                Token.decode(wrong)


def test_other_text_is_called_no_token():
    with pytest.raises(EnrolmentError, match="not an enrolment token"):
        Token.decode("cdt_an-api-token")


def test_a_newer_token_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(tokens, "_VERSION", 2)
        text = TOKEN.encode()
    with pytest.raises(EnrolmentError, match="newer release"):
        Token.decode(text)


@pytest.mark.parametrize("url", ["http://127.0.0.1:80", "http://[::1]/", "https://a.example.org"])
def test_loopback_and_https_are_accepted(url):
    assert check_admin_url(url) is None


@pytest.mark.parametrize(
    "url",
    ["http://a.example.org", "http://localhost.example.org", "ftp://a", "a", "https://a:x", ""],
)
def test_other_addresses_are_refused(url):
    with pytest.raises(ValueError):
        check_admin_url(url)


def test_an_admin_that_is_down_is_named(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        token = Token(Role.DEVICE, url, bytes(32), bytes(16))
        with pytest.raises(EnrolmentError, match=f"the admin at {url} .connection refused"):
            join(token.encode(), tmp_path, Role.DEVICE)
