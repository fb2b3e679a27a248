"""The demo's commands, on one real cluster."""

import stat

import pytest

from tests.demo.harness import CODETTA, eventually, is_running, run
from webadmin.demo.mounts import is_mounted


def reached(demo, laptop):
    demo.venus(laptop, "sync", "--timeout", 3, check=False)
    return {s["name"] for s in demo.venus_json(laptop, "status")["servers"] if s["reachable"]}


def server_states(demo):
    demo.api("poll", method="POST")
    return [server["state"] for server in demo.api("servers")["items"]]


def test_it_describes_itself_and_suggests_three_things(demo):
    info = demo.info
    assert [server["name"] for server in info["servers"]] == ["server-1", "server-2", "server-3"]
    assert [laptop["user"] for laptop in info["laptops"]] == ["user-1", "user-2"]
    assert all(is_running(member["pid"]) for member in info["servers"] + info["laptops"])
    assert stat.S_IMODE((demo.folder / "demo.json").stat().st_mode) == 0o600
    assert all(text in demo.output for text in (info["admin_url"], info["admin_password"], " 3. "))


def test_a_save_reaches_the_other_laptop_and_every_replica(demo):
    before = demo.api("volumes")["items"][0]["replicas"][0]["digest"]
    (demo.mount("laptop-1") / "saved").write_text("hello")
    demo.sync("laptop-1", "laptop-2")
    assert (demo.mount("laptop-2") / "saved").read_text() == "hello"

    def digests():
        return [replica["digest"] for replica in demo.api("volumes")["items"][0]["replicas"]]

    eventually(lambda: digests() != [before] * 3 and len(set(digests())) == 1)  # by the schedule
    assert [device["state"] for device in demo.api("devices")["items"]] == ["connected"] * 2


def test_a_link_that_is_down_cuts_off_one_member_until_healed(demo):
    assert demo.order("link", "laptop-1", "down").stdout == "The link of laptop-1 is down.\n"
    assert reached(demo, "laptop-1") == set()
    assert "server-1" in reached(demo, "laptop-2")
    demo.order("heal")
    assert "server-1" in reached(demo, "laptop-1")


def test_a_partition_keeps_each_laptop_to_its_side(demo):
    demo.order("partition", "server-1,laptop-1", "server-2,server-3,laptop-2")
    eventually(lambda: reached(demo, "laptop-1") == {"server-1"})
    eventually(lambda: reached(demo, "laptop-2") == {"server-2", "server-3"})


def test_a_rate_and_a_blackhole_are_set(demo):
    said = demo.order("link", "server-3", "9.6k", "--delay", "100").stdout
    assert said == "The link of server-3 is up, at 9.6 kb/s, with 100 ms of delay.\n"
    demo.order("link", "server-3", "blackhole")
    assert server_states(demo) == ["up", "up", "unreachable"]


def test_a_stopped_server_stays_stopped_until_started(demo):
    pid = demo.pid("server-2")
    demo.order("stop", "server-2")
    assert (is_running(pid), demo.pid("server-2")) == (False, None)
    assert server_states(demo) == ["up", "unreachable", "up"]
    demo.order("start", "server-2")
    assert server_states(demo) == ["up", "up", "up"]
    assert "already running" in demo.order("start", "server-2").stdout


def test_with_the_admin_stopped_a_killed_laptop_restarts_and_works(demo):
    demo.order("stop", "admin")
    demo.kill("laptop-1")
    demo.order("start", "laptop-1")
    (demo.mount("laptop-1") / "unattended").write_text("works")
    demo.sync("laptop-1", "laptop-2")
    assert (demo.mount("laptop-2") / "unattended").read_text() == "works"


def test_a_killed_admin_is_revived_and_runs_jobs(demo):
    demo.kill("admin")
    demo.order("start", "admin")
    assert demo.job("configure")["result"]["reached"] == ["server-1", "server-2", "server-3"]


def test_a_stopped_laptop_is_unmounted(demo):
    demo.order("stop", "laptop-2")
    assert not is_mounted(demo.mount("laptop-2"))


@pytest.mark.parametrize(
    ("order", "cause"),
    [
        ("link laptop-9 down", "no 'laptop-9': choose from server-1"),
        ("link laptop-1 fast", "not a rate"),
        ("link laptop-1 0", "not a rate"),
        ("partition server-1,server-2 server-1", "two sides"),
        ("partition server-1, server-2", "no ''"),
        ("stop everything", "no 'everything'"),
        ("start everything", "no 'everything'"),
    ],
)
def test_a_bad_order_gets_one_line(module_demo, order, cause):
    done = module_demo.order(*order.split(), check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert cause in done.stderr


def test_a_second_demo_in_the_folder_is_refused_and_harms_nothing(demo):
    info = demo.info
    done = run([*CODETTA, "demo", "--dir", demo.folder, "--port", 0], check=False)
    assert done.returncode == 1
    assert f"in use by another demo (pid {demo.process.pid})" in done.stderr
    assert demo.info == info
