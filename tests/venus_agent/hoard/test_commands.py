"""The commands, on real mounts."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tarfile

import pytest

from tests.demo.harness import PATIENCE_S, eventually, run

A, B = "laptop-1", "laptop-2"
PROJECT = {
    "Makefile": "hello: src/main.o\n\t$(CC) -o $@ $^\nCPPFLAGS = -Iinclude\n",
    "src/main.c": '#include <stdio.h>\n#include "word.h"\nint main(void) { puts(WORD); }\n',
    "include/word.h": '#define WORD "at home"\n',
    ".gitignore": "hello\n*.o\n",
}
GIT = "git -c user.name=user-1 -c user.email=user-1@example.org"


@pytest.fixture(autouse=True)
def empty_hoard(demo):
    demo.venus(A, "hoard", "clear")


def publish(demo, top, files):
    for path, text in files.items():
        file = demo.mount(B) / top / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    demo.sync(B, A)
    return demo.mount(A) / top


def alias(demo, name, *words, **options):
    env = os.environ | {"VENUS_STATE": demo.member(A)["state"]}
    return run([sys.executable, "-m", f"venus_agent.aliases.{name}", *words], env=env, **options)


def test_a_hoarded_project_builds_and_commits_offline_after_a_restart(demo):
    for package in "gcc", "make", "git":
        if not shutil.which(package):
            pytest.skip(f"needs {package}")
    project = publish(demo, "project", PROJECT)
    script = f"git init -q && git add . && {GIT} commit -qm one"
    run(["sh", "-c", script], cwd=demo.mount(B) / "project")
    demo.sync(B)
    demo.venus(A, "hoard", "add", ".", "d+", cwd=project)
    assert "All that is hoarded is cached" in demo.venus(A, "hoard", "walk").stdout
    demo.order("link", A, "down")
    demo.kill(A)
    demo.order("start", A)
    demo.venus(A, "misses", "--clear")
    script = f"sed -i 's/at home/away/' include/word.h && make -s && {GIT} commit -qam two"
    assert run(["sh", "-c", f"{script} && git fsck && ./hello"], cwd=project).stdout == "away\n"
    assert demo.venus_json(A, "misses") == []
    assert "only on this laptop" in demo.venus(A, "hoard", "verify").stdout
    demo.order("link", A, "up")
    demo.sync(A, B)
    assert run(["git", "log", "--format=%s"], cwd=demo.mount(B) / "project").stdout == "two\none\n"


def test_a_profile_applies_whole_or_not_at_all_and_the_list_loads_again(demo, tmp_path):
    profile = tmp_path / "trip.hoard"
    profile.write_text('a "/coda/my notes" 600:d+\r\nA /coda/b\r\n', encoding="utf-16")
    demo.venus(A, "hoard", "load", profile)
    listed = demo.venus(A, "hoard", "list").stdout
    assert listed == 'add /coda/b 10\nadd "/coda/my notes" 600:d+\n'
    profile.write_text("clear\na /coda/c\na /coda/d 5000\n")
    failed = demo.venus(A, "hoard", "load", profile, check=False)
    assert failed.returncode == 1 and "line 3: priority 5000" in failed.stderr
    assert alias(demo, "hoard", "list").stdout == listed
    assert alias(demo, "hoard", "-", input=f"{listed}list\nclear\n").stdout == listed
    for words in ("add", tmp_path), ("delete", "/coda/never"):
        assert demo.venus(A, "hoard", *words, check=False).returncode == 1


def test_record_sees_warm_opens_of_descendants_and_no_others(demo, tmp_path):
    top = publish(demo, "recorded", dict.fromkeys(["child", "orphan", "stranger"], "text"))
    assert [file.read_text() for file in top.iterdir()] == ["text"] * 3
    os.mkfifo(fifo := tmp_path / "fifo")
    stranger = subprocess.Popen(["sh", "-c", f"exec 3> {fifo}; cat {top}/stranger >&3"])
    script = f"cat {fifo} child; (sh -c 'sleep 0.2; cat orphan' &) | cat; cp child t; cat t; rm t"
    try:
        words = "record", "-o", tmp_path / "out", "--add", "--", "sh", "-c", f"{script}; exit 3"
        assert demo.venus(A, "hoard", *words, cwd=top, check=False).returncode == 3
    finally:
        stranger.kill()
        stranger.wait()
    profile = "add /coda/recorded/child 10\nadd /coda/recorded/orphan 10\n"
    assert (tmp_path / "out").read_text() == demo.venus(A, "hoard", "list").stdout == profile


def test_a_miss_fails_or_waits_is_listed_and_can_be_hoarded(demo):
    top = publish(demo, "missed", {"wanted": "wanted text", "other": "other text"})
    assert len(os.listdir(top)) == 2
    demo.venus(A, "misses", "--clear")
    alias(demo, "cfs", "disconnect")
    try:
        assert "timed out" in run(["cat", top / "wanted"], check=False).stderr
        demo.venus(A, "misses", "--wait")
        with subprocess.Popen(["head", top / "other"]) as waiter:
            try:
                eventually(lambda: len(demo.venus_json(A, "misses")) == 2)
                assert waiter.poll() is None
            finally:
                waiter.terminate()
            assert waiter.wait(PATIENCE_S) == -signal.SIGTERM
        misses = [(m["path"], m["program"], m["count"]) for m in demo.venus_json(A, "misses")]
        assert misses == [("missed/wanted", "cat", 1), ("missed/other", "head", 1)]
        demo.venus(A, "misses", "--fail", "--hoard", "--priority", "70", top / "wanted")
        failed = demo.venus(A, "hoard", "walk", "--json", check=False)
        assert failed.returncode == 1 and "no server in reach" in failed.stderr
        (missing,) = json.loads(failed.stdout)["missing"]
        assert (missing["path"], missing["priority"]) == ("missed/wanted", 70)
    finally:
        alias(demo, "cfs", "reconnect")
    alias(demo, "hoard", "walk")
    assert alias(demo, "cfs", "lc", top).stdout.split()[2:] == ["11", "B", "missed/wanted"]


def test_cfs_answers_for_servers_volumes_rights_and_unsent_work(demo, tmp_path):
    top = publish(demo, "habits", {"f": "text"})
    assert os.listdir(top) == ["f"]
    assert alias(demo, "cfs", "cs").stdout == "All servers up\n"
    assert alias(demo, "cfs", "whereis", top).stdout == "server-1 server-2 server-3\n"
    alias(demo, "cfs", "sa", "-negative", top, demo.member(B)["user"], "w")
    assert demo.member(B)["user"] in alias(demo, "cfs", "la", top).stdout
    alias(demo, "cfs", "fr")
    alias(demo, "cfs", "disconnect")
    try:
        (top / "unsent").write_text("text")
        assert "root is disconnected" in alias(demo, "cfs", "lv", top).stdout
        alias(demo, "cfs", "ck", top, tmp_path)
    finally:
        alias(demo, "cfs", "reconnect")
    with tarfile.open(*tmp_path.glob("unsent-*.tar")) as saved:
        assert "habits/unsent" in saved.getnames()
