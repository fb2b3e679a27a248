"""`venus autostart`, `venus completion`, and what `cfs` says with no Venus."""

import shlex

import pytest
from click.testing import CliRunner

from venus_agent.aliases import cfs
from venus_agent.cli import main


@pytest.fixture
def venus(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.setenv("VENUS_STATE", str(tmp_path / "state"))
    return lambda *words, **options: CliRunner().invoke(main, words, prog_name="venus", **options)


def test_autostart_installs_an_enabled_unit_and_removes_it(venus, tmp_path):
    link = tmp_path / "systemd/user/default.target.wants/codetta-venus.service"
    assert venus("autostart", "/mnt/old").exit_code == 0
    assert venus("autostart", "/mnt/50% of $HOME\n", "--cache-size", "2G").exit_code == 0
    (start,) = (line for line in link.read_text().splitlines() if line.startswith("ExecStart="))
    assert shlex.split(start)[-7:] == [
        *("--state", str(tmp_path / "state"), "mount", r"/mnt/50%% of $$HOME\x0a"),
        *("--foreground", "--cache-size", "2G"),
    ]
    assert venus("autostart", "--remove").exit_code == 0
    assert not list(tmp_path.rglob("*.service"))


@pytest.mark.parametrize("words", [(), ("/mnt/coda", "--cache-size", "lots")])
def test_autostart_refuses_what_would_fail_at_each_login(venus, tmp_path, words):
    assert venus("autostart", *words).exit_code == 2
    assert not list(tmp_path.rglob("*.service"))


def test_the_completion_script_asks_venus_which_answers(venus):
    assert "_VENUS_COMPLETE=zsh_complete" in venus("completion", "zsh").output
    asked = {"_VENUS_COMPLETE": "bash_complete", "COMP_WORDS": "venus hoard v", "COMP_CWORD": "2"}
    assert venus(env=asked).output.split() == ["plain,verify"]


@pytest.mark.parametrize(
    ("name", "advice"), [("wf", "venus misses --wait"), ("lookaside", "no equivalent")]
)
def test_cfs_names_the_equivalent_of_what_it_lacks(name, advice):
    result = CliRunner().invoke(cfs.main, [name, "-on"])
    assert result.exit_code == 1 and advice in result.stderr
