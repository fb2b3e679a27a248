"""Real programs, unchanged, on the mount."""

import os
import shutil
import sqlite3
import stat
import sys
from contextlib import closing
from pathlib import Path

import django
import pytest

from tests.mount.laptop import beneath, need, sync, tree

DJANGO = Path(django.__file__).parent
JOURNAL_MODES = ["delete", "truncate", "persist", "memory", "wal", "off"]


def copy_of(source, to):
    return shutil.copytree(source, to, ignore=shutil.ignore_patterns("__pycache__"))


def attributes(folder):
    found = ((str(path.relative_to(folder)), path.lstat()) for path in beneath(folder))
    return {
        name: (s.st_mode, s.st_mtime_ns, stat.S_ISREG(s.st_mode) and s.st_nlink)
        for name, s in found
    }


@pytest.mark.parametrize(
    ("part", "at_least"), [("contrib/gis", 400), pytest.param(".", 6000, marks=pytest.mark.soak)]
)
def test_a_tree_unpacked_on_one_laptop_is_identical_on_the_other(a, b, tmp_path, part, at_least):
    need("tar")
    archive = tmp_path / "tree.tar"
    a.run(
        "tar", "-cf", archive, "--format=posix", "--exclude=__pycache__", "-C", DJANGO / part, "."
    )
    a.run("tar", "-xf", archive)
    a.sync()
    b.sync()
    names = set(a.run("tar", "-tf", archive).stdout.splitlines())
    assert len(names) > at_least
    b.run("tar", "--compare", "-f", archive)
    assert len(list(beneath(b.folder))) == len(names) - 1
    a.run("sh", "-c", "rm -r ./*")
    sync(a, b)
    assert b.tree() == {}


def test_git_clones_commits_and_collects(a, b, tmp_path):
    need("git")
    origin = copy_of(DJANGO / "utils", tmp_path / "origin")
    for step in ["init"], ["add", "."], ["commit", "-m", "first"]:
        a.run("git", "-C", origin, *step)
    a.run("git", "clone", origin, ".")
    (a / "text.py").write_text("changed\n")
    for step in ["mv", "translation", "moved"], ["commit", "-am", "second"], ["gc", "--prune=now"]:
        a.run("git", *step)
    sync(a, b)
    for laptop in a, b:
        laptop.run("git", "fsck", "--full", "--strict")
        assert laptop.run("git", "log", "--format=%s").stdout.split() == ["second", "first"]
        assert laptop.run("git", "--no-optional-locks", "status", "--porcelain").stdout == ""
    assert a.conflicts() == {}


def test_git_commits_made_apart_can_both_be_recovered(a, b):
    """Scenario O5."""
    need("git")
    (a / "shared").write_text("base\n")
    for step in ["init", "-b", "main"], ["add", "."], ["commit", "-m", "base"]:
        a.run("git", *step)
    sync(a, b)
    b.tree()
    a.go_offline()
    commits = set()
    for laptop in a, b:
        (laptop / laptop.name).write_text(laptop.name)
        laptop.run("git", "add", ".")
        laptop.run("git", "commit", "-m", laptop.name)
        commits.add(laptop.run("git", "rev-parse", "HEAD").stdout.strip())
    names = {*a.tree(), *b.tree()}
    a.link("up")
    sync(a, b)
    for laptop in a, b:
        laptop.run("git", "fsck", "--full")
        assert set(laptop.tree()) == names
        assert laptop.run("git", "log", "-1", "--format=%s").stdout.strip() == laptop.name
        versions = laptop.conflicts()[".git/refs/heads/main"].versions
        assert {Path(os.fsdecode(v.file)).read_text().strip() for v in versions} == commits
        shown = {laptop.run("git", "show", "-s", "--format=%s", c).stdout for c in commits}
        assert shown == {"laptop-1\n", "laptop-2\n"}


def test_make_builds_c_and_the_other_laptop_finds_nothing_left_to_do(a, b):
    need("make", "cc")
    (a / "main.c").write_text(
        '#include <stdio.h>\nint n(void);\nint main() { printf("%d", n()); }\n'
    )
    (a / "Makefile").write_text("hello: main.o n.o\n\t$(CC) -o $@ $^\n")
    for number in "1", "2":
        (a / "n.c").write_text(f"int n(void) {{ return {number}; }}\n")
        assert ("main.c" in a.run("make", "-j2").stdout) == (number == "1")
        sync(a, b)
        for laptop in a, b:
            assert laptop.run("./hello").stdout == number
            laptop.run("make", "--question")


@pytest.mark.parametrize("copier", ["rsync -aHX --modify-window=-1", "cp -a"])
def test_an_archival_copy_keeps_links_modes_and_times(a, b, tmp_path, copier):
    """By default rsync sets no time that is right to the second."""
    need("rsync")
    source = copy_of(DJANGO / "template", tmp_path / "source")
    (source / "alone").mkdir(0o750)
    (source / "alone/large").write_bytes(os.urandom(8_000_000))  # published after its close
    (source / "base.py").chmod(0o400)
    (source / "hard").hardlink_to(source / "engine.py")
    (source / "soft").symlink_to("nowhere")
    os.mkfifo(source / "pipe")
    a.run(*copier.split(), f"{source}/.", ".")
    sync(a, b)
    for laptop in a, b:
        assert laptop.tree() == tree(source)
        assert attributes(laptop.folder) == attributes(source)
        assert laptop.run("rsync", "-aHni", "--delete", f"{source}/", ".").stdout == ""


def rows(path):
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return [name for (name,) in database.execute("SELECT name FROM t ORDER BY rowid")]


def connect(path, mode):
    database = sqlite3.connect(path, isolation_level=None)
    assert database.execute(f"PRAGMA journal_mode = {mode}").fetchone() == (mode,)
    database.execute("CREATE TABLE IF NOT EXISTS t (name, padding)")
    return closing(database)


def insert(database, *names):
    for name in names:
        database.execute("INSERT INTO t VALUES (?, randomblob(9000))", (name,))


@pytest.mark.parametrize("mode", JOURNAL_MODES)
def test_sqlite_shares_a_database_between_connections_and_laptops_in_turn(a, b, mode):
    with connect(a / "db", mode) as first, connect(a / "db", mode) as second:
        insert(first, "1")
        insert(second, "2")
        first.execute("BEGIN IMMEDIATE")
        rival = "import sqlite3; sqlite3.connect('db', timeout=0).execute('BEGIN IMMEDIATE')"
        assert "locked" in a.run(sys.executable, "-Sc", rival, check=False).stderr
        insert(first, "3")
        first.execute("COMMIT")
    sync(a, b)
    with connect(b / "db", mode) as third:
        insert(third, "4")
        third.execute("VACUUM")
    sync(b, a)
    assert rows(a / "db") == ["1", "2", "3", "4"]
    assert a.conflicts() == {}


@pytest.mark.parametrize("mode", JOURNAL_MODES)
def test_a_database_held_open_offline_keeps_its_commits(a, b, mode, tmp_path):
    """Scenario O6."""
    with connect(a / "db", mode) as database:
        insert(database, "base")
    sync(a, b)
    with connect(a / "db", mode) as database:
        insert(database, "early")
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        sync(a, b)
        a.go_offline()
        insert(database, "offline")
        with connect(b / "db", mode) as other:
            insert(other, "b-1", "b-2")
        b.sync()
        a.link("up")
        sync(a, b)
        insert(database, "back")
        sync(a, b)
        assert rows(b / "db") == ["base", "early", "b-1", "b-2"]
        insert(database, "last")
    sync(a, b)
    expected = [["base", "early", "b-1", "b-2"], ["base", "early", "offline", "back", "last"]]
    assert [rows(b / "db"), rows(a / "db")] == expected
    for laptop in a, b:
        files = [os.fsdecode(version.file) for version in laptop.conflicts()["db"].versions]
        assert sorted(rows(shutil.copyfile(file, tmp_path / "copy")) for file in files) == expected
