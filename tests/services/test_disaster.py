"""The steps of docs/operations.md, after every server's folder and the database are lost."""

import os
import random
import re
import shutil
import stat
from pathlib import Path

from tests.demo.harness import CODETTA, eventually, run
from webadmin.demo.plan import state_of

ODD = os.fsdecode(b"caf\xe9\n<script>")
SERVERS = ("server-1", "server-2")


def picture(top):
    found, first_names = {}, {}
    for path in sorted(top.rglob("*")):
        facts = path.lstat()
        held = os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
        names = () if path.is_symlink() else os.listxattr(path)
        xattrs = {name: os.getxattr(path, name) for name in names}
        same_as = first_names.setdefault(facts.st_ino, path.name)
        found[path.relative_to(top)] = facts.st_mode, facts.st_mtime_ns, held, xattrs, same_as
    return found


def fill(work):
    (work / "private").mkdir(parents=True)
    (work / "large").write_bytes(random.Random(1).randbytes(1_000_000))
    (work / ODD).write_text("odd")
    (work / "script").write_text("#!/bin/sh\n")
    (work / "script").chmod(0o751)
    os.setxattr(work / "script", "user.colour", b"\0\xff")
    os.utime(work / "script", ns=(1, 1_234_567_890_123_456_789))
    os.link(work / "script", work / "private/second name")
    (work / "link").symlink_to(ODD)
    (work / "disputed").write_text("base")
    (work / "draft").write_text("first")


def versions_in_conflict(demo, laptop):
    (conflict,) = demo.venus_json(laptop, "conflicts")
    versions = {v["device"]: Path(v["file"]).read_text() for v in conflict["versions"]}
    return conflict["id"], versions


def test_a_cluster_comes_back_from_its_backups_and_a_laptop_sends_its_work(start_demo, tmp_path):
    demo = start_demo("--servers", 2, "--laptops", 3)
    one, two, three = (demo.mount(f"laptop-{n}") / "work" for n in (1, 2, 3))
    demo.venus("laptop-3", "disconnect")  # it will have nothing but what the backup gives
    fill(one)
    demo.venus(
        "laptop-1", "acl", one / "private", demo.member("laptop-2")["user"], "w", "--negative"
    )
    demo.sync("laptop-1", "laptop-2")
    assert (two / "disputed").read_text() + (two / "draft").read_text() == "basefirst"
    os.listdir(two)
    demo.venus("laptop-2", "disconnect")
    (one / "disputed").write_text("one")
    (two / "disputed").write_text("two")
    demo.sync("laptop-1")
    demo.venus("laptop-2", "reconnect")
    demo.sync("laptop-2", "laptop-1")
    before, conflict = picture(one), versions_in_conflict(demo, "laptop-1")
    acl = demo.venus_json("laptop-1", "acl", one / "private")
    assert conflict[1] == {"laptop-1": "one", "laptop-2": "two"}

    away = {"name": "away", "address": str(tmp_path / "away"), "encrypt": True}
    target = demo.api("backup-targets", away)
    (tmp_path / "key.txt").write_text(demo.api(f"backup-targets/{target['id']}/key")["key"])
    assert demo.job("backup", target="away")["state"] == "succeeded"
    demo.venus("laptop-2", "disconnect")
    (two / "draft").write_text("unsent edit")
    (two / "new").write_text("unsent file")

    for name in ("admin", *SERVERS):
        demo.order("stop", name)
        shutil.rmtree(state_of(demo.folder, name))

    recover = [*CODETTA, "--state", state_of(demo.folder, "admin"), "recover", away["address"]]
    refused = run([*recover, "--servers-lost"], check=False)
    assert (refused.returncode, refused.stderr.strip()[-13:]) == (1, "give its key.")
    done = run([*recover, "--servers-lost", "--key-file", tmp_path / "key.txt"])
    tokens = dict(re.findall(r"on (\S+): vice join (\S+)", done.stdout))
    demo.order("start", "admin")
    for name in SERVERS:
        demo.vice(name, "join", tokens[name])
        demo.order("start", name)
    job = next(job for job in demo.api("jobs")["items"] if job["kind"] == "recover")
    eventually(lambda: demo.api(f"jobs/{job['id']}")["finished_at"])
    assert demo.api(f"jobs/{job['id']}")["result"] == ["root"]

    demo.venus("laptop-3", "reconnect")
    demo.sync("laptop-3")
    assert picture(three) == before
    assert stat.S_IMODE(before[Path("script")][0]) == 0o751
    assert versions_in_conflict(demo, "laptop-3") == conflict
    assert str(demo.venus_json("laptop-3", "acl", three / "private")) == str(acl).replace(
        str(one), str(three)
    )

    demo.venus("laptop-2", "reconnect")
    demo.sync("laptop-2", "laptop-3", "laptop-1")
    for work in (one, three):
        assert (work / "draft").read_text() == "unsent edit"
        assert (work / "new").read_text() == "unsent file"
    assert versions_in_conflict(demo, "laptop-3") == conflict
    assert demo.job("scrub", volume="root")["result"]["volumes"][0]["scrubbed"] == list(SERVERS)
