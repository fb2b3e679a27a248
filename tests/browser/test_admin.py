"""The admin in real Chromium, against one real cluster."""

import os
import re
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.demo.harness import eventually, run
from tests.webadmin.sshd import free_address, machine
from webadmin.demo import mounts

PLAN = "# Field trip\n\nLeave on Monday.\nTake the small tent.\nBring maps.\n\nBack by Friday.\n"


def test_a_wrong_password_is_refused_and_logging_out_ends_the_session(demo, page, log_in, inspect):
    log_in(demo, "wrong")
    expect(page.get_by_role("alert")).to_contain_text("correct username and password")
    inspect("login")
    log_in(demo)
    page.get_by_role("button", name="Log out").click()
    expect(page.get_by_role("heading", name="Log in")).to_be_visible()
    page.goto(demo.info["admin_url"])
    assert "/login/" in page.url


def test_the_overview_follows_a_server_down_and_up(demo, page, log_in, inspect):
    log_in(demo)
    expect(page.locator("#laptops")).to_contain_text("laptop-2")
    expect(page.locator("#volumes").get_by_text("in step")).to_have_count(3)
    inspect("overview")
    demo.order("stop", "server-3")
    expect(page.locator(".verdict")).to_contain_text("server-3 cannot be reached")
    inspect("overview-warning")
    demo.order("start", "server-3")
    expect(page.locator(".verdict")).not_to_contain_text("server-3 cannot be reached")


def test_a_phone_reaches_a_jobs_log_through_the_menu(demo, page, log_in, inspect):
    log_in(demo)
    page.set_viewport_size({"width": 375, "height": 700})
    page.get_by_role("button", name="Menu").click()
    page.get_by_role("link", name="Jobs").click()
    expect(page.get_by_role("heading", name="Jobs")).to_be_visible()
    inspect("jobs")
    page.get_by_role("link", name="Send the configuration").first.click()
    expect(page.locator(".log")).to_contain_text("server-1")
    inspect("job")
    page.get_by_role("link", name="Audit log").click()
    expect(page.locator("table")).to_contain_text("joined")
    inspect("audit")


def test_a_page_says_when_it_has_stopped_refreshing(demo, page, log_in, page_errors):
    log_in(demo)
    page.context.set_offline(True)
    expect(page.get_by_text("The admin is not answering")).to_be_visible()
    page.context.set_offline(False)
    expect(page.get_by_text("The admin is not answering")).to_be_hidden()
    page_errors.clear()


class Visitor:
    """Finds things as a person does, by what they are called."""

    def __init__(self, page, inspect):
        self.page = page
        self.inspect = inspect

    def follow(self, *links):
        for name in links:
            self.page.get_by_role("link", name=name, exact=True).first.click()

    def press(self, button):
        self.page.get_by_role("button", name=button, exact=True).first.click()

    def fill(self, values):
        for label, value in values.items():
            field = self.page.get_by_label(label, exact=True)
            field.set_checked(value) if isinstance(value, bool) else field.fill(str(value))

    def sees(self, text):
        expect(self.page.locator("main")).to_contain_text(text)

    def awaits_success(self):
        state = self.page.locator("#live .card-header .state")
        expect(state.filter(has_text=re.compile("succeeded|failed"))).to_be_visible()
        assert state.inner_text() == "succeeded", self.page.locator("main").inner_text()


def add_server_over_ssh(visitor, access):
    visitor.follow("Servers")
    visitor.page.get_by_role("link", name="Add a server").click()
    visitor.inspect("add-server")
    visitor.page.get_by_text("More options").click()
    visitor.fill(
        {
            "Name": "server-4",
            "Host": access["hostname"],
            "SSH port": access["port"],
            "User": access["username"],
            "Private key": access["private_key"],
            "Addresses": free_address(),
            "Folder": access["folder"],
            "Python": access["python"],
            "Use the packages that this Python has": True,
            "Run it under systemd, where there is one": False,
        }
    )
    visitor.press("Fetch its host key")
    visitor.sees("SHA256:")
    visitor.inspect("host-key")
    visitor.press("Trust it and install")
    visitor.awaits_success()
    visitor.inspect("installed")


def create_replicated_volume(visitor):
    visitor.follow("VSGs")
    visitor.page.get_by_role("link", name="Create a VSG").click()
    visitor.fill({"Name": "field", "server-1": True, "server-2": True, "server-4": True})
    visitor.inspect("add-vsg")
    visitor.press("Create")
    visitor.follow("Volumes")
    visitor.page.get_by_role("link", name="Create a volume").click()
    visitor.fill({"Name": "trips", "Mount at": "/trips", "Quota": "2G"})
    visitor.page.get_by_label("VSG").select_option("field")
    visitor.inspect("add-volume")
    visitor.press("Create")
    expect(visitor.page.locator("#replicas").get_by_text("in step")).to_have_count(3)


@contextmanager
def enrolled_laptop(visitor, home):
    """Pastes the command into a shell, and gives the folder that it mounts."""
    visitor.follow("Laptops")
    visitor.page.get_by_role("link", name="Enrol a laptop").click()
    visitor.fill({"Name": "laptop-3"})
    visitor.press("Get the command")
    visitor.sees("Waiting for laptop-3")
    visitor.inspect("enrol")
    command = visitor.page.locator("#command code").inner_text()
    shell = {"HOME": str(home), "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    try:
        run(["sh", "-c", f"{command} --offline"], env=shell, cwd="/")
        visitor.sees("laptop-3 has joined")
        yield home / "coda"
    finally:
        if (venus := home / ".local/bin/venus").exists():
            run([venus, "unmount"], check=False, env=shell)
        mounts.unmount(home / "coda")


def edit_on_both_sides_of_a_partition(visitor, demo):
    """The new server is outside the demo's network and would bridge the sides, so it is stopped."""
    first, second = (demo.mount(laptop) / "trips/plan.md" for laptop in ("laptop-1", "laptop-2"))
    demo.sync("laptop-1")
    first.write_text(PLAN)
    demo.sync("laptop-1", "laptop-2")
    assert second.read_text() == PLAN
    visitor.follow("Servers", "server-4")
    visitor.sees("Safe to stop")
    visitor.inspect("server")
    visitor.follow("Stop")
    visitor.press("Stop")
    visitor.awaits_success()
    demo.order("partition", "server-1,laptop-1,admin", "server-2,server-3,laptop-2")
    first.write_text(PLAN.replace("Monday", "Tuesday"))
    second.write_text(PLAN.replace("Friday", "Sunday"))
    demo.sync("laptop-1", "laptop-2")
    visitor.follow("Volumes")
    expect(visitor.page.locator("td[data-server=server-2]").first).to_contain_text("unreachable")
    visitor.inspect("grid-partitioned")
    demo.order("heal")
    visitor.follow("Servers", "server-4")
    visitor.press("Start")
    visitor.awaits_success()


def resolve_and_settle(visitor):
    visitor.follow("Volumes", "trips")
    visitor.press("Resolve")
    visitor.awaits_success()
    visitor.follow("Conflicts")
    visitor.sees("/plan.md")
    visitor.inspect("inbox")
    visitor.follow("/plan.md")
    expect(visitor.page.locator(".diff")).to_contain_text("Back by Sunday.")
    visitor.inspect("conflict")
    visitor.press("Keep the merge")
    visitor.sees("Nothing to settle")


def back_up_and_restore(visitor):
    visitor.follow("Volumes", "trips", "Back up now")
    visitor.press("Back up")
    visitor.awaits_success()
    visitor.follow("Volumes", "trips")
    visitor.inspect("volume")
    visitor.page.locator("td a[href^='/backups/']").first.click()
    visitor.follow("Restore")
    visitor.fill({"Name of the new volume": "restored", "Mount at": "/restored"})
    visitor.press("Restore")
    visitor.awaits_success()


@pytest.mark.timeout(900)
def test_a_cluster_is_grown_used_repaired_and_restored(demo, page, log_in, inspect, tmp_path):
    visitor = Visitor(page, inspect)
    log_in(demo)
    with machine(tmp_path) as (_, access):
        add_server_over_ssh(visitor, access)
        create_replicated_volume(visitor)
        edit_on_both_sides_of_a_partition(visitor, demo)
        resolve_and_settle(visitor)
        back_up_and_restore(visitor)
        with enrolled_laptop(visitor, tmp_path) as mount:
            merged = PLAN.replace("Monday", "Tuesday").replace("Friday", "Sunday")
            for folder in ("trips", "restored"):
                eventually((mount / folder / "plan.md").exists)
                assert (mount / folder / "plan.md").read_text() == merged
