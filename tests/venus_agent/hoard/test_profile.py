import codecs
from functools import partial
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from venus_agent.hoard.entries import HoardEntry, Scope, parse_attributes
from venus_agent.hoard.profile import format_entry, locate_in, parse_profile
from venus_agent.text import TextError

SAMPLES = Path(__file__).parents[3] / "fixtures" / "hoard"
MOUNT = b"/home/user-1/shared tree"
THESIS = [
    HoardEntry(b"users/user-1", 10, Scope.ALL_CHILDREN),
    HoardEntry(b"users/user-1/thesis", 1000, Scope.ALL_DESCENDANTS),
    HoardEntry(b"users/user-1/Reading list", 300, Scope.ALL_DESCENDANTS),
    HoardEntry("users/user-1/résumé.tex".encode(), 500),
    HoardEntry(b"shared/fonts", 50, Scope.DESCENDANTS),
]
SAVES = {
    "plain": str.encode,
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 with a mark": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16be with a mark": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16le": lambda text: text.encode("utf-16-le"),
    "utf-16be": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "padded": lambda text: text.replace("\n", " \t\n\n  ").encode(),
    "tabs": lambda text: text.replace(" /", "\t/").replace(" 1", "\t\t1").encode(),
    "capitals": lambda text: text.replace("add ", "ADD ").replace(":d", ":D").encode(),
    "from a web page": lambda text: (
        text.replace(" 1", "\xa01").replace(' "', " “").replace('" ', "” ").encode()
    ),
}


def parse(data, mount=MOUNT):
    return parse_profile(data, partial(locate_in, mount))


@pytest.mark.parametrize("save", SAVES)
def test_a_profile_means_the_same_however_it_was_saved(save):
    text = (SAMPLES / "thesis.hoard").read_text(encoding="utf-8")
    assert parse(SAVES[save](text)).add == THESIS


def test_a_profile_in_codas_own_format_loads():
    profile = parse((SAMPLES / "project.hoard").read_bytes())
    assert (profile.clear, profile.delete) == (True, [b"project/editor/doc"])
    attributes = [entry.attributes for entry in profile.add]
    assert attributes == ["100:c+", "100:c+", "10:c+", "600:d+", "10", "10:c"]


def test_a_local_path_counts_if_it_leads_into_the_mount_and_is_noted_if_not(tmp_path):
    (tmp_path / "bin").symlink_to(tmp_path / "mount" / "system" / "bin")
    text = f"# System files\na {tmp_path}/bin 100:d+\na {tmp_path}/lib d+\na /codagain\n"
    profile = parse(text.encode(), bytes(tmp_path / "mount"))
    assert profile.add == [HoardEntry(b"system/bin", 100, Scope.ALL_DESCENDANTS)]
    assert [note[:6] for note in profile.notes] == ["line 3", "line 4"]


def test_relative_paths_start_at_the_working_directory(tmp_path, monkeypatch):
    (tmp_path / "mount" / "p").mkdir(parents=True)
    locate = partial(locate_in, bytes(tmp_path / "mount"))
    monkeypatch.chdir(tmp_path / "mount" / "p")
    assert [locate(p) for p in (b".", b"src/", b"..", b"../..")] == [b"p", b"p/src", b"", None]
    monkeypatch.chdir(tmp_path)
    assert [locate(p) for p in (b"mount/p", b"p", b".")] == [b"p", b"p", None]


@pytest.mark.parametrize(
    ("word", "meaning"),
    [("c+:d", (10, "d+")), ("::5:c:700", (700, "c")), ("D", (10, "d")), ("1000", (1000, ""))],
)
def test_attributes_accumulate_as_in_coda(word, meaning):
    assert parse_attributes(word) == meaning


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"a /coda/x 0", "priority 0 is not from 1 to 1000"),
        (b"a /coda/x 1001:d+", "priority 1001"),
        (b"a /coda/x d++", "neither a priority nor"),
        (b"a /coda/my notes", "needs quotes"),
        (b"a /coda/my old notes", "needs quotes"),
        (b'a "/coda/my notes', "not closed"),
        (b"d /coda/x d+", "a path alone"),
        (b"add", "needs a path"),
        (b"clear /coda/x", "does not take"),
        (b"modify /coda/x", "not a command"),
        (b'a "/coda/\\x00"', "no NUL"),
        (b"a /coda/r\xe9sum\xe9", "save the file as UTF-8"),
        (b"a /coda/\0", "not text"),
    ],
)
def test_a_bad_line_is_reported_with_its_number_and_cause(line, cause):
    with pytest.raises(TextError, match=f"^line 3: .*{cause}"):
        parse(b"a /coda/good\r\n\r\n" + line + b"\r\n")


def test_codas_unquoted_paths_keep_their_quotes_hashes_and_backslashes():
    assert parse(rb"a /coda/it's#1\n").add == [HoardEntry(rb"it's#1\n")]


NAMES = (st.binary(min_size=1) | st.text(" \n\"'\\x41#é\xa0", min_size=1).map(str.encode)).filter(
    lambda name: b"/" not in name and b"\0" not in name and name not in (b".", b"..")
)


@given(
    st.lists(NAMES, max_size=3),
    st.integers(1, 1000),
    st.sampled_from(Scope),
    st.sampled_from([MOUNT, b"/coda", b"/coda/A"]),
)
def test_what_is_listed_loads_again(names, priority, scope, mount):
    entry = HoardEntry(b"/".join(names), priority, scope)
    assert parse(format_entry(entry, mount).encode(), mount).add == [entry]
