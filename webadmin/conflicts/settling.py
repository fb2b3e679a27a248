"""Settling conflicts by `Repair` records. A dropped version goes to the file's history."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from django.core.exceptions import ValidationError

from cluster.commands import plural
from cluster.content.merge import MAX_MERGE_BYTES
from cluster.volume import acl
from cluster.volume.asides import names_beside
from cluster.volume.companions import database_of
from cluster.volume.objects import Content, Kind, Object, Place
from cluster.volume.records import Repair, Seen
from webadmin.audit.log import audit
from webadmin.conflicts.inbox import Conflict, conflicts_in
from webadmin.conflicts.texts import read_texts
from webadmin.files.link import VolumeLink
from webadmin.files.rights import Rights
from webadmin.files.sessions import Sessions
from webadmin.inventory.models import Volume

FIRST, LAST, BOTH, MERGE, TEXT = "first", "last", "both", "merge", "text"
MAX_AT_ONCE = 500

_CHANGED = "It changed meanwhile: look at it again."


@dataclass(frozen=True)
class Decision:
    volume: str
    id: str
    keep: str
    """One of the words above, or a version's number."""
    seen: str = ""
    """`Conflict.seen` as it was shown. Empty takes the versions as they are now."""
    text: str = ""


@dataclass(frozen=True)
class Failure:
    volume: str
    id: str
    path: str
    cause: str


@dataclass
class Outcome:
    settled: int = 0
    failures: list[Failure] = field(default_factory=list)

    def fail(self, decision: Decision, conflict: Conflict | None, cause: str) -> None:
        path = conflict.path if conflict else ""
        self.failures.append(Failure(decision.volume, decision.id, path, cause))


def settle(rights: Rights, decisions: Sequence[Decision]) -> Outcome:
    """One that cannot be carried out changes nothing, and does not hold up the others."""
    if not 0 < len(decisions) <= MAX_AT_ONCE:
        raise ValidationError(f"Choose 1 to {MAX_AT_ONCE} conflicts.")
    by_volume: dict[str, dict[str, Decision]] = {}
    for decision in decisions:
        by_volume.setdefault(decision.volume, {})[decision.id] = decision
    volumes = {volume.name: volume for volume in Volume.objects.all()}
    outcome = Outcome()
    with Sessions() as sessions:
        for name, chosen in by_volume.items():
            try:
                if name not in volumes:
                    raise ValidationError("There is no such volume.")
                part = _settle_in(VolumeLink(sessions, volumes[name]), rights, chosen)
            except ValidationError as error:
                part = Outcome()
                for decision in chosen.values():
                    part.fail(decision, None, " ".join(error.messages))
            outcome.settled += part.settled
            outcome.failures += part.failures
    return outcome


def _settle_in(link: VolumeLink, rights: Rights, decisions: dict[str, Decision]) -> Outcome:
    conflicts = {conflict.id: conflict for conflict in conflicts_in(link, rights)}
    contested = {c.view.place for c in conflicts.values() if len(c.view.versions) > 1}
    outcome, planner = Outcome(), _Planner(link)
    records, attempted = [], []
    for decision in decisions.values():
        if (conflict := conflicts.get(decision.id)) is None:
            outcome.fail(decision, None, "There is no such conflict. It may have been settled.")
        elif database_of(conflict.view.place) in contested:
            attempted.append((decision, conflict, "It is a journal: settle its database."))
        else:
            try:
                records.append(planner.record(conflict, decision))
                attempted.append((decision, conflict, _CHANGED))
            except ValidationError as error:
                outcome.fail(decision, conflict, " ".join(error.messages))
    refusal = ""
    try:
        link.submit(records, rights.user.username)
    except ValidationError as error:  # those before the refused one were admitted
        refusal = " ".join(error.messages)
    still_open = {view.id for view in link.conflicts()}
    for decision, conflict, cause in attempted:
        if conflict.id in still_open:
            outcome.fail(decision, conflict, refusal or cause)
        else:
            outcome.settled += 1
            subject = f"{link.volume}:{conflict.path}"
            audit(rights.user, "settled", subject, after={"kept": decision.keep})
    return outcome


class _Planner:
    """Makes the records of one batch, which must not give one new name twice."""

    def __init__(self, link: VolumeLink) -> None:
        self._link = link
        self._claimed: set[Place] = set()

    def record(self, conflict: Conflict, decision: Decision) -> Repair:
        conflict.require(acl.READ | acl.WRITE)
        if decision.seen not in ("", conflict.seen):
            raise ValidationError(_CHANGED)
        place, versions = conflict.view.place, conflict.view.versions
        kept = versions[_index(decision.keep, len(versions))]
        others = [version for version in versions if version is not kept]
        spared = [each for each in others if decision.keep == BOTH or self._holds_files(each)]
        dropped = [each for each in others if each not in spared]
        are_files = all(each.kind is kept.kind is Kind.FILE for each in dropped)
        conflict.require((acl.INSERT if spared else 0) | (0 if are_files else acl.DELETE))
        return Repair(
            *self._link.change(),
            Seen.of(kept, place),
            self._content(conflict, decision, kept) if others else None,
            tuple(Seen.of(version, place) for version in dropped),
            tuple((Seen.of(version, place), self._free_name(place, version)) for version in spared),
        )

    def _content(self, conflict: Conflict, decision: Decision, kept: Object) -> Content | None:
        """With its bytes, a record can contend again if an opposing repair has dropped them."""
        if decision.keep not in (MERGE, TEXT):
            return kept.content if kept.kind is Kind.FILE else None
        texts = read_texts(self._link, conflict, MAX_MERGE_BYTES)
        if decision.keep == TEXT:
            return self._link.upload(texts.from_browser(decision.text))
        data, clashes = texts.merged()
        if clashes:
            raise ValidationError(f"The edits clash in {plural(clashes, 'place')}: merge by hand.")
        return self._link.upload(data)

    def _holds_files(self, version: Object) -> bool:
        """Such a version is never dropped."""
        if version.kind is Kind.DIRECTORY:
            return bool(self._link.listing(version.fid).entries)
        return version.kind is Kind.MOUNT_POINT

    def _free_name(self, place: Place, version: Object) -> bytes:
        places = (Place(place.directory, name) for name in names_beside(place, version))
        free = next(p for p in places if p not in self._claimed and not self._link.lookup(p))
        self._claimed.add(free)
        return free.name


def _index(keep: str, count: int) -> int:
    """A report has one version, which stays whichever word is chosen."""
    numbers = {str(index + 1): index for index in range(count)}
    choices = {FIRST: 0, LAST: count - 1, BOTH: 0, MERGE: 0, TEXT: 0, **numbers}
    if keep not in choices:
        raise ValidationError(f"Keep one of: {', '.join(choices)}.")
    return choices[keep]
