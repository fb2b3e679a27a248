import os

import pytest

from cluster.enrolment import EnrolmentError, Membership, NotJoined, load, store
from cluster.protocol.configuration import ServerAddress
from rpc2 import Credentials, Identity, Role, certificates


@pytest.fixture
def membership():
    authority, authority_key = certificates.new_authority("test")
    key = certificates.new_key()
    identity = Identity(Role.DEVICE, "laptop-1", "user-1")
    request = certificates.signing_request(key)
    certificate = certificates.issue(authority, authority_key, request, identity, 60)
    servers = (ServerAddress("server-1", ("127.0.0.1:9",)),)
    return Membership(Credentials(authority, certificate, key), "http://127.0.0.1:9", servers)


def test_a_folder_that_never_joined_says_what_to_do(tmp_path):
    with pytest.raises(NotJoined, match="run `join`"):
        load(tmp_path / "absent")


@pytest.mark.parametrize(
    ("text", "cause"),
    [(b"", "damaged"), (b'{"version": 1}', "damaged"), (b'{"version": 2}', "newer release")],
)
def test_an_unusable_file_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "membership.json").write_bytes(text)
    with pytest.raises(EnrolmentError, match=cause):
        load(tmp_path)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, membership, monkeypatch):
    def fail(fd):
        raise OSError(28, "No space left on device")

    store(tmp_path, membership)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(EnrolmentError, match="No space left"):
        store(tmp_path, Membership(membership.credentials, "http://localhost"))
    assert load(tmp_path) == membership
    assert os.listdir(tmp_path) == ["membership.json"]
