"""Repair, unsent work and history from the command line, on real mounts."""

import json
import os
import signal
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.demo.harness import eventually, run
from tests.venus_agent.repair.conflicts import BASE, FIRST, MERGED, SECOND

A, B = "laptop-1", "laptop-2"


@pytest.fixture
def folders(demo, request):
    """One new folder, as each laptop has it."""
    name = request.node.name[:40]
    (demo.mount(A) / name).mkdir()
    return demo.mount(A) / name, demo.mount(B) / name


def clash(demo, folders, edits):
    here, there = folders
    for name in edits:
        (here / name).write_bytes(BASE)
    demo.sync(A, B)
    assert {(there / name).read_bytes() for name in edits} == {BASE}
    demo.venus(B, "disconnect")
    for name, (first, second) in edits.items():
        (here / name).write_bytes(first)
        (there / name).write_bytes(second)
    demo.sync(A)
    demo.venus(B, "reconnect")
    demo.sync(B, A)


def failure_of(demo, laptop, *arguments):
    result = demo.venus(laptop, *arguments, check=False)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    return result.stderr


def members_of(file):
    with tarfile.open(file) as tar:
        return {Path(each.name).name: tar.extractfile(each).read() for each in tar if each.isfile()}


def test_conflicts_are_compared_and_settled(demo, folders, tmp_path):
    here, there = folders
    odd = os.fsdecode(b"\xff\n.bin")
    clash(demo, folders, {"easy": (FIRST, SECOND), "hard": (b"a\n", b"b\n"), odd: (b"\0", b"\1")})
    shown = demo.venus(B, "diff", there).stdout
    assert "\n-ONE\n+one\n two\n-three\n+THREE\n" in shown
    assert "\\xff\\n.bin: the versions are not text" in shown
    assert "2 of 3" in failure_of(demo, B, "repair", there, "--keep", "merge")
    assert (there / "easy").read_bytes() == MERGED
    assert "<<<<<<< laptop-1\na\n" in demo.venus(B, "diff", "--merged", there / "hard").stdout
    (tmp_path / "edited").write_text("a and b\n")
    demo.venus(B, "repair", there / "hard", "--with", tmp_path / "edited")
    demo.venus(B, "repair", there / odd, "--keep", "theirs")
    demo.sync(B, A)
    for folder in here, there:
        files = {path.name: path.read_bytes() for path in folder.iterdir()}
        assert files == {"easy": MERGED, "hard": b"a and b\n", odd: b"\0"}
    assert "no conflict" in failure_of(demo, A, "repair", here, "--keep", "mine")


def test_under_the_policy_block_programs_cannot_use_a_file_in_conflict(demo, folders):
    file = folders[0] / "f"
    clash(demo, folders, {"f": (FIRST, SECOND)})
    assert file.read_bytes() == FIRST
    demo.api("volumes/root", {"blocks_conflicts": True}, "PATCH")
    try:
        eventually(file.is_symlink)
        assert [entry.is_symlink() for entry in os.scandir(file.parent)] == [True]
        for use in file.read_bytes, lambda: file.write_bytes(b"lost?"):
            with pytest.raises(FileNotFoundError):
                use()
        demo.venus(A, "repair", file, "--keep", "merge")
        assert file.read_bytes() == MERGED
    finally:
        demo.api("volumes/root", {"blocks_conflicts": False}, "PATCH")
    demo.sync(A, B)


def test_unsent_work_and_conflicts_in_a_nested_volume_go_by_their_full_paths(demo, tmp_path):
    vsg = demo.api("volumes/root")["vsg"]
    demo.api("volumes", {"name": "inner", "vsg": vsg, "mount_at": "/in/ner"})
    here, there = (demo.mount(laptop) / "in/ner" for laptop in (A, B))
    eventually(lambda: demo.venus(A, "acl", here, check=False).returncode == 0)
    clash(demo, (here, there), {"f": (FIRST, SECOND)})
    assert demo.venus_json(B, "repair", there.parent, "--keep", "mine")[0]["path"] == "in/ner/f"
    demo.sync(B)
    demo.venus(B, "disconnect")
    (there / "f").write_text("unsent")
    assert demo.venus_json(B, "export", tmp_path / "saved.tar")["saved"] == ["in/ner/f"]
    demo.venus(B, "discard", there.parent)
    assert (there / "f").read_bytes() == SECOND
    demo.venus(B, "reconnect")
    demo.venus(B, "restore", there / "f")
    assert (there / "f").read_text() == "unsent"
    demo.sync(B, A)


def test_a_program_in_a_volume_runs_only_as_it_was_when_trusted(demo, folders):
    here, there = folders
    (here / "join").write_text('#!/bin/sh\ncat "$2" "$3"\n')
    (here / "join").chmod(0o755)
    (here / "rules").write_text("*.list run ./join\n")
    demo.sync(A, B)
    assert "--trust" in failure_of(demo, B, "resolvers", "load", there / "rules")
    through_a_shell = "resolvers", "add", "--trust", "*", "run", "sh", there / "join"
    assert "others could change" in failure_of(demo, B, *through_a_shell)
    demo.venus(B, "resolvers", "load", "--trust", there / "rules")
    (here / "join").write_text("#!/bin/sh\necho never trusted\n")
    clash(demo, folders, {"f.list": (b"theirs\n", b"mine\n")})
    eventually(lambda: (here / "f.list").read_bytes() == b"mine\ntheirs\n")
    demo.venus(B, "resolvers", "clear")
    assert demo.venus_json(B, "resolvers", "list") == []


def test_unsent_work_is_watched_listed_exported_discarded_and_restored(demo, folders):
    here, _ = folders
    (here / "f").write_text("sent")
    demo.sync(A)
    demo.venus(A, "disconnect")
    command = [sys.executable, "-m", "venus_agent", "--state", demo.member(A)["state"]]
    with subprocess.Popen([*command, "watch", "--json"], stdout=subprocess.PIPE) as watch:
        try:
            events = map(json.loads, watch.stdout)
            assert "root is disconnected" in next(events)["message"]
            (here / "f").write_text("unsent")
            change = next(event for event in events if event["kind"] != "state")
            assert (change["kind"], change["path"]) == ("change", f"{here.name}/f")
        finally:
            watch.send_signal(signal.SIGINT)
    assert [each["action"] for each in demo.venus_json(A, "pending")] == ["write"]
    demo.venus(A, "export", here / "saved.tar")
    assert members_of(here / "saved.tar") == {"f": b"unsent"}
    assert "exists" in failure_of(demo, A, "export", here / "saved.tar")
    demo.venus(A, "discard", here)
    assert {path.name: path.read_text() for path in here.iterdir()} == {"f": "sent"}
    assert "never sent" in demo.venus(A, "history", here / "f").stdout
    demo.venus(A, "restore", here / "f")
    assert (here / "f").read_text() == "unsent"
    demo.venus(A, "reconnect")


def test_a_removed_tree_is_restored_and_its_rights_are_set(demo, folders):
    here, there = folders
    (here / "sub").mkdir()
    (here / "sub/f").write_text("data")
    demo.sync(A)
    run(["rm", "-r", here])
    demo.sync(A, B)
    assert not there.exists()
    assert demo.venus(B, "restore", there).stdout == "Restored 3 items.\n"
    assert (there / "sub/f").read_text() == "data"
    denied = {"who": demo.member(A)["user"], "rights": "iw", "negative": True}
    assert denied in demo.venus_json(B, "acl", there, denied["who"], "wi", "--negative")["lines"]
    assert demo.venus(B, "acl", there, "staff", "rx", check=False).returncode == 2
    demo.sync(B, A)
    with pytest.raises(PermissionError):
        (here / "new").touch()


def damage_notice(demo):
    result = demo.venus(B, "status", "--json", check=False)
    notices = json.loads(result.stdout)["notices"] if result.returncode == 0 else []
    return next((notice for notice in notices if "damaged" in notice), None)


@pytest.mark.parametrize("when", ["stopped", "running"])
def test_a_damaged_cache_is_set_aside_and_its_work_rescued(demo, when, tmp_path):
    state, mount = Path(demo.member(B)["state"]), demo.mount(B)
    (mount / when).mkdir()
    (mount / when / "sent").write_text("sent")
    demo.sync(B)
    demo.venus(B, "disconnect")
    (mount / when / "unsent").write_text("only copy")
    demo.order("stop", B)
    demo.venus(B, "export", tmp_path / "stopped.tar")
    assert members_of(tmp_path / "stopped.tar") == {"unsent": b"only copy"}
    if when == "running":
        demo.order("start", B)
    with open(state / "cache.db", "r+b") as file:
        file.write(b"\x5a" * os.fstat(file.fileno()).st_size)
    if when == "running":
        demo.venus(B, "history", when, check=False)
    else:
        demo.order("start", B)
    notice = eventually(lambda: damage_notice(demo))
    (folder,) = state.glob("damaged-*")
    assert f"venus --state {folder} export" in notice
    run([sys.executable, "-m", "venus_agent", "--state", folder, "export", tmp_path / "old.tar"])
    assert members_of(tmp_path / "old.tar") == {"unsent": b"only copy"}
    demo.sync(B)
    assert (mount / when / "sent").read_text() == "sent"
    folder.rename(tmp_path / "dealt-with")
    assert damage_notice(demo) is None
