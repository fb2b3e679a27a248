import asyncio
import json
import os
from pathlib import Path

import pytest

from tests.cluster.server.rig import simulated
from tests.demo.harness import is_running
from tests.simulation.laptop import laptops, sync
from tests.venus_agent.repair.conflicts import FIRST, MERGED, SECOND, agree, clash
from venus_agent.control.messages.repair import Rule
from venus_agent.desktop import Notifier, desktop
from venus_agent.errors import CommandError
from venus_agent.feed import Feed
from venus_agent.repair.programs import run_program
from venus_agent.repair.resolvers import Resolvers
from venus_agent.repair.rulebook import Rulebook
from venus_agent.repair.rules import format_rule, parse_rules, rule_for
from venus_agent.text import TextError

SAMPLES = Path(__file__).parents[3] / "fixtures" / "resolvers"
SAMPLE = (SAMPLES / "notes.rules").read_text("utf-8")
RULES = [
    Rule("contracts/", "none"),
    Rule("*.md", "merge"),
    Rule("Meeting notes/*", "merge"),
    Rule("café-*.txt", "union"),
    Rule(".bash_history", "union"),
    Rule("*.bookmarks", "mine"),
    Rule("build/*.log", "theirs"),
]


@pytest.mark.parametrize(
    "data",
    [
        SAMPLE.encode(),
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.encode("utf-16"),
        SAMPLE.replace("\n", "\r\n\r\n").encode(),
        SAMPLE.replace("  ", "\t").replace("merge", "Merge").encode(),
        SAMPLE.replace("  ", "\xa0").encode(),
    ],
    ids=["plain", "bom", "utf-16", "crlf", "tabs-and-case", "no-break-spaces"],
)
def test_rules_mean_the_same_however_they_were_saved(data):
    assert parse_rules(data) == RULES


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"*.md", "no resolver after it"),
        (b"My notes merge", "quote a pattern"),
        (b"*.md merge now", "takes nothing"),
        (b"*.md run", "needs a program"),
        (b'"open merge', "not closed"),
        ("\u201ca b\u201d merge".encode(), "typographic"),
        (b"\x1b[1m*.md merge", "invisible character U.001B"),
        (b"caf\xe9 merge", "save the file as UTF-8"),
    ],
)
def test_a_bad_line_is_named_with_its_cause(line, cause):
    with pytest.raises(TextError, match=f"line 2: .*{cause}"):
        parse_rules(b"* merge\n" + line)


def test_an_empty_file_does_not_pass_for_a_wish_to_have_no_rules():
    with pytest.raises(TextError, match="no rules"):
        parse_rules(b"")


def test_listed_rules_load_again():
    rules = [*RULES, Rule("#it's", "run", ("/a b", "", "{mine}"))]
    assert parse_rules("\n".join(map(format_rule, rules)).encode()) == rules


@pytest.mark.parametrize(
    ("path", "resolver"),
    [
        ("a/b.md", "merge"),
        ("contracts/deep/b.md", None),
        ("a/b.MD", None),
        ("build/x.log", "theirs"),
        ("a/build/x.log", None),
    ],
)
def test_the_first_rule_that_matches_applies(path, resolver):
    rule = rule_for(RULES, path.encode())
    assert (rule and rule.resolver) == resolver


def resolve_by(laptop, rules):
    """Gives the list into which the laptop's events go."""
    rulebook = Rulebook(laptop.disk, Path())
    rulebook.set(parse_rules(rules), [])
    feed, events = Feed(laptop.venus), []
    feed.listeners.append(events.append)
    Resolvers(laptop.venus, Rulebook(laptop.disk, Path()), feed)
    return events


def count(kind, *feeds):
    return sum(event.kind == kind for events in feeds for event in events)


@pytest.mark.parametrize(
    ("resolver", "result"),
    [(b"merge", MERGED), (b"union", MERGED), (b"mine", SECOND), (b"theirs", FIRST)],
)
@simulated
async def test_laptops_with_the_same_rule_repair_once(rig, resolver, result):
    machines = await laptops(rig, 3)
    feeds = [resolve_by(laptop, b"*.md " + resolver) for laptop in machines]
    await clash(*machines[:2], "f.md")
    await asyncio.sleep(120)
    assert count("resolved", *feeds) == 1
    await agree(machines, {"f.md": result})


@simulated
async def test_the_earlier_writer_merges_if_nobody_else_does_but_never_takes_a_side(rig):
    a, b = await laptops(rig, 2)
    resolve_by(a, b"merged merge\nsided mine")
    await clash(a, b, "merged", "sided", "no-rule")
    await asyncio.sleep(120)
    assert b.conflicts == [("content", "no-rule"), ("content", "sided")]
    assert await b.read("merged") == MERGED


@simulated
async def test_a_failed_resolver_leaves_the_conflict_and_tries_again_after_an_edit(rig):
    a, b = await laptops(rig, 2)
    events = resolve_by(b, b"* merge")
    await clash(a, b, "f", second=b"1\ntwo\nthree\n")
    await asyncio.sleep(120)
    await sync(a, b)
    assert (count("unresolved", events), b.conflicts) == (1, [("content", "f")])
    assert (await a.read("f"), await b.read("f")) == (FIRST, b"1\ntwo\nthree\n")
    await b.write("f", SECOND)
    await asyncio.sleep(5)
    await agree([b, a], {"f": MERGED})


@simulated
async def test_a_burst_of_conflicts_is_one_notification_without_those_resolved(rig):
    a, b = await laptops(rig, 2)
    resolve_by(b, b"*.md merge")
    shown = []

    async def show(summary, body):
        shown.append((summary, body))

    Notifier(Feed(b.venus), b.venus.tasks, show)
    await clash(a, b, "one", b"two\n", "resolved.md")
    await asyncio.sleep(120)
    ((summary, body),) = shown
    assert summary == "Codetta: 2 new conflicts"
    assert "two\\n: has versions from laptop-1 and laptop-2" in body


def script(folder, body, name="program"):
    program = folder / name
    program.write_text(f"#!/bin/sh\n{body}\n")
    program.chmod(0o755)
    return str(program)


def test_a_notification_takes_names_as_text(tmp_path, monkeypatch):
    script(tmp_path, f'printf "%s|" "$@" > {tmp_path}/said', "notify-send")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    monkeypatch.delenv("DBUS_SESSION_BUS_ADDRESS", raising=False)
    assert desktop() is None
    (tmp_path / "bus").touch()
    asyncio.run(desktop()("title", "-<b>"))
    assert (tmp_path / "said").read_text() == "--app-name=Codetta|--|title|-&lt;b&gt;|"


def run(command, versions=(b"base ", b"mine ", b"theirs "), timeout_s=30):
    return asyncio.run(run_program(command, b"d/f.json", versions, timeout_s))


def test_a_program_gets_base_mine_and_theirs_unless_the_rule_places_them():
    assert run(["cat"]) == b"base mine theirs "
    assert run(["cat", "{theirs}", "{mine}"]) == b"theirs mine "


def test_the_sample_program_merges_json():
    versions = b'{"a": 1, "b": 1, "c": 1}', b'{"a": true, "b": 1}', b'{"a": 1, "b": 3, "c": 1}'
    merged = json.loads(run([str(SAMPLES / "merge-json")], versions))
    assert json.dumps(merged) == '{"a": true, "b": 3}'


@pytest.mark.parametrize(
    ("body", "cause"),
    [("echo half; echo why >&2; exit 3", "status 3: why"), ('echo x > "$2"', "printed nothing")],
)
def test_a_program_that_fails_gives_no_result(tmp_path, body, cause):
    with pytest.raises(CommandError, match=cause):
        run([script(tmp_path, body)])


def test_a_program_is_ended_at_its_time_limit(tmp_path):
    program = script(tmp_path, f"echo $$ > {tmp_path}/pid; exec sleep 600")
    with pytest.raises(CommandError, match="did not finish"):
        run([program], timeout_s=2)
    assert not is_running(int((tmp_path / "pid").read_text()))


def test_a_program_that_is_gone_is_named_as_the_cause(tmp_path):
    with pytest.raises(CommandError, match="could not start"):
        run([os.fspath(tmp_path / "gone")])
