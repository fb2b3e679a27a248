import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluster.content.merge import MAX_MERGE_BYTES, NotText, merge, union

texts = st.lists(st.sampled_from([b"a", b"b", b"c", b"\n", b"\n", b"\r\n", b"\xff"])).map(b"".join)


def test_changes_in_different_places_both_apply():
    merged = merge(b"a\nb\nc\nd\ne\n", b"A\nb\nc\nd\ne\n", b"a\nb\nc\ne\nf\n")
    assert merged == (b"A\nb\nc\ne\nf\n", 0)


def test_a_clash_is_marked_with_all_three_versions():
    merged = merge(b"a\r\nb\r\n", b"a\r\nx\r\n", b"a\r\ny", ("laptop-1", "laptop-2"))
    assert merged.clashes == 1
    assert merged.data.split(b"\r\n") == [
        *(b"a", b"<<<<<<< laptop-1", b"x", b"||||||| base", b"b"),
        *(b"=======", b"y", b">>>>>>> laptop-2", b""),
    ]


def test_an_edit_of_a_line_that_the_other_removed_is_a_clash():
    assert merge(b"a\nb\nc\n", b"a\nc\n", b"a\nB\nc\n").clashes == 1


@given(texts, texts)
def test_a_change_on_one_side_or_the_same_on_both_is_the_result(base, new):
    for sides in (new, base), (base, new), (new, new):
        assert merge(base, *sides) == (new, 0)
        assert union(base, *sides) == new


@given(st.lists(st.sampled_from("kmtMT"), max_size=30))
def test_edits_with_a_kept_line_between_them_never_clash(plan):
    def text(applied):
        lines = []
        for number, step in enumerate(plan):
            if step not in applied:
                lines.append(b"line %d\n" % number)
            elif step.islower():
                lines.append(b"edited %d\n" % number)
            lines.append(b"kept %d\n" % number)
        return b"".join(lines)

    assert merge(text(""), text("mM"), text("tT")) == (text("mMtT"), 0)


@pytest.mark.parametrize(
    ("base", "mine", "theirs", "united"),
    [
        (b"a\n", b"a\nb\n", b"a\nc\n", b"a\nb\nc\n"),
        (b"a", b"a\nb", b"a\nc", b"a\nb\nc"),
        (b"", b"x\ny\n", b"y\nz\n", b"x\ny\nz\n"),
        (b"a\nb\n", b"a\n", b"a\nb\nc\n", b"a\nc\n"),
        (b"", b"ls\nls\n", b"cd\n", b"ls\nls\ncd\n"),
    ],
)
def test_a_union_has_what_either_added_and_nothing_that_either_removed(base, mine, theirs, united):
    assert union(base, mine, theirs) == united


def test_a_long_text_merges():
    base = [b"line %d\n" % number for number in range(50_000)]
    mine, theirs, both = base[:], base[:], base[:]
    for number in range(0, len(base), 100):
        mine[number] = both[number] = b"mine\n"
        theirs[number + 50] = both[number + 50] = b"theirs\n"
    assert merge(*map(b"".join, (base, mine, theirs))) == (b"".join(both), 0)


@pytest.mark.parametrize("data", [b"\0", b"x" * (MAX_MERGE_BYTES + 1)], ids=["binary", "large"])
def test_what_is_not_a_text_is_refused(data):
    with pytest.raises(NotText):
        merge(b"", b"text\n", data)
