import json
import os

import click
import pytest
from click.testing import CliRunner

from cluster import commands


def test_a_failure_is_one_line_on_stderr_and_status_1():
    @click.command()
    def fail():
        raise commands.Failure("no file a\nb\x1b[2J")

    result = CliRunner().invoke(fail)
    assert (result.exit_code, result.stdout) == (1, "")
    assert result.stderr == "error: no file a\\nb\\x1b[2J\n"


def test_only_what_would_not_show_as_itself_is_escaped():
    name = "é 文\u202e".encode() + b"\xff"
    assert commands.printable(name) == "é 文\\u202e\\xff"


def test_json_gives_back_the_very_bytes_of_a_name(capsys):
    commands.echo_json({"path": b"caf\xc3\xa9\xff\n"})
    assert os.fsencode(json.loads(capsys.readouterr().out)["path"]) == b"caf\xc3\xa9\xff\n"


@pytest.mark.parametrize(
    ("text", "size_bytes"), [("0", 0), ("10G", 10 << 30), ("1.5 kB", 1536), ("2MiB", 2 << 20)]
)
def test_sizes_are_parsed(text, size_bytes):
    assert commands.parse_size(text) == size_bytes


@pytest.mark.parametrize("text", ["", "-1", "1X", "G", "1e3", "nan", "99999999999T"])
def test_what_is_no_size_is_refused(text):
    with pytest.raises(ValueError, match="size"):
        commands.parse_size(text)


def test_amounts_are_humane():
    sizes = [commands.humane_size(n) for n in (0, 999, 1023, 3355443, 10 << 30, 150 << 20)]
    assert sizes == ["0 B", "999 B", "1 KB", "3.2 MB", "10 GB", "150 MB"]
    ages = [commands.humane_age(s) for s in (-60, 59, 250, 7200, 86400, 200000)]
    assert ages == ["just now", "59 s ago", "4 min ago", "2 h ago", "1 day ago", "2 days ago"]
