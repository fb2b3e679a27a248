"""The handlers of `venus diff`, `repair` and `resolvers`."""

from collections.abc import AsyncIterator

from cluster.commands import humane_size, printable
from cluster.volume.objects import Kind, Object
from venus_agent.control.messages import repair as messages
from venus_agent.control.server import ControlServer, Note
from venus_agent.errors import CommandError
from venus_agent.paths import shown
from venus_agent.repair.resolvers import Resolvers
from venus_agent.repair.settle import MERGE, Settled, combine, settle_with
from venus_agent.repair.sides import read_all, sides_of
from venus_agent.repair.survey import Found, conflicts_within, settle_all
from venus_agent.status import iso_time
from venus_agent.venus import Venus


class RepairCommands:
    def __init__(self, venus: Venus, resolvers: Resolvers, control: ControlServer) -> None:
        self._venus = venus
        self._resolvers = resolvers
        control.add(messages.DIFF, self._diff)
        control.add(messages.DRAFT_MERGE, self._draft_merge)
        control.add(messages.REPAIR, self._repair)
        control.add(messages.LIST_RULES, self._list_rules)
        control.add(messages.SET_RULES, self._set_rules)

    async def _diff(self, path: bytes, note: Note) -> None:
        for found in self._within(path):
            await note(await _compare(found))

    async def _draft_merge(self, path: bytes, note: Note) -> messages.Draft:
        _, volume, conflict = self._at(path)
        sides = sides_of(volume, conflict)
        return messages.Draft(*combine(sides, await read_all(volume, sides), MERGE))

    async def _repair(self, request: messages.RepairRequest, note: Note) -> None:
        async for found, result in self._settle(request):
            if isinstance(result, CommandError):
                await note(messages.Outcome(found.path, False, str(result)))
                continue
            folder = found.path[: -len(found.conflict.place.name)]
            aside = [folder + name for name in result.aside]
            await note(messages.Outcome(found.path, True, _what_stays(found, result), aside))
        await self._venus.cache.checkpoint()
        await self._venus.kernel.settle()

    async def _settle(
        self, request: messages.RepairRequest
    ) -> AsyncIterator[tuple[Found, Settled | CommandError]]:
        if request.data is not None:
            found = self._at(request.path)
            sides = sides_of(found.volume, found.conflict)
            yield found, await settle_with(self._venus.host, found.volume, sides, request.data)
        elif request.keep:
            async for each in settle_all(self._venus, self._within(request.path), request.keep):
                yield each
        else:
            for found in self._within(request.path):
                try:
                    if (rule := self._resolvers.rule_for(found)) is None:
                        raise CommandError("no rule covers it")
                    yield found, await self._resolvers.resolve(found, rule)
                except CommandError as failure:
                    yield found, failure

    async def _list_rules(self, _: None, note: Note) -> list[messages.Rule]:
        return self._resolvers.rulebook.rules

    async def _set_rules(self, request: messages.SetRules, note: Note) -> None:
        self._resolvers.rulebook.set(request.rules, request.programs)
        self._resolvers.worker.wake()

    def _within(self, path: bytes) -> list[Found]:
        if found := conflicts_within(self._venus, path):
            return found
        raise CommandError(f"there is no conflict at or beneath {shown(path)}")

    def _at(self, path: bytes) -> Found:
        for found in self._within(path):
            if found.path == path:
                return found
        raise CommandError(f"{shown(path)} is not itself in conflict: name one file")


async def _compare(found: Found) -> messages.Comparison:
    conflict = found.conflict
    comparison = messages.Comparison(found.path, [])
    versions, mine, data = conflict.versions, None, [b""] * len(conflict.versions)
    try:
        sides = sides_of(found.volume, conflict)
        versions, mine = sides.versions, sides.mine
        if len(versions) == 1:
            raise CommandError(f"it has one version, which outlived a {conflict.kind.name.lower()}")
        comparison.base, data = await read_all(found.volume, sides)
    except CommandError as obstacle:
        comparison.obstacle = str(obstacle)
    last = conflict.shown if mine is None else mine
    for n in sorted(range(len(versions)), key=lambda n: n == last):
        whose = "" if mine is None else "mine, " if n == mine else "theirs, "
        author = versions[n].author
        label = f"{n + 1}: {whose}{author.user} on {author.device}, {iso_time(author.time_ns)}"
        comparison.sides.append(messages.Side(label, _description(versions[n]), data[n]))
    return comparison


def _description(version: Object) -> str:
    if version.kind is Kind.FILE:
        return f"a file of {humane_size(version.content.size)}"
    if version.kind is Kind.SYMLINK:
        return f"a link to {printable(version.target)}"
    return f"a {version.kind.name.lower().replace('_', ' ')}"


def _what_stays(found: Found, settled: Settled) -> str:
    versions, kept = found.conflict.versions, settled.kept
    if len(versions) == 1:
        return "kept as it is; remove or move it if you would rather"
    if any((each.kind, each.content) == (kept.kind, kept.content) for each in versions):
        return f"kept the version of {kept.author.device}"
    return "settled with new content"
