"""Application-specific resolvers: settling conflicts by the owner's rules.

Two laptops must not undo each other's repairs. So a rule acts on the laptop whose change came
second, which is one laptop. Merging gives the same bytes everywhere, so the other writers do that
too, if the conflict is still there after a while.
"""

import asyncio

from cluster.volume.objects import Content, Place
from venus_agent.control.messages.repair import Rule
from venus_agent.errors import CommandError
from venus_agent.feed import Feed
from venus_agent.repair.programs import MAX_VERSION_BYTES, run_program
from venus_agent.repair.rulebook import Rulebook
from venus_agent.repair.rules import RUN, rule_for
from venus_agent.repair.settle import MERGE, UNION, Settled, settle, settle_with
from venus_agent.repair.sides import MINE, THEIRS, read_all, sides_of
from venus_agent.repair.survey import Found, conflicts_within
from venus_agent.tasks import Worker
from venus_agent.venus import Venus

PROGRAM_TIMEOUT_S = 60.0
_GRACE_S = 30.0
_GATHER_S = 0.05
_BUSY_S = 2.0

_Case = tuple[int, Place, tuple[Content, ...], Rule]


class Resolvers:
    """A rule gets one try at each set of versions. A failure leaves the conflict as it was."""

    def __init__(
        self, venus: Venus, rulebook: Rulebook, feed: Feed, timeout_s: float = PROGRAM_TIMEOUT_S
    ) -> None:
        self.rulebook = rulebook
        self.worker = Worker("resolving conflicts", self._step)
        self._venus = venus
        self._feed = feed
        self._timeout_s = timeout_s
        self._due_s: dict[_Case, float | None] = {}  # None once it was tried
        venus.conflict_listeners.append(lambda *_: self.worker.wake())
        venus.servers.changed.listen(self.worker.wake)
        venus.tasks.spawn(self.worker.run())

    def rule_for(self, found: Found) -> Rule | None:
        """A report, which has one version, is for a person to read."""
        if len(found.conflict.versions) == 1:
            return None
        return rule_for(self.rulebook.rules, found.path)

    async def resolve(self, found: Found, rule: Rule) -> Settled:
        """Raises CommandError."""
        host, volume = self._venus.host, found.volume
        sides = sides_of(volume, found.conflict)
        if not sides.are_files:
            raise CommandError("not all of its versions are files")
        if rule.resolver != RUN:
            return await settle(host, volume, found.conflict, rule.resolver)
        mine, theirs = sides.called(MINE), sides.called(THEIRS)
        texts = await read_all(volume, sides, MAX_VERSION_BYTES)
        versions = texts.base, texts.versions[mine], texts.versions[theirs]
        command = self.rulebook.command_of(rule)
        result = await run_program(command, found.path, versions, self._timeout_s)
        return await settle_with(host, volume, sides, result)

    async def _step(self) -> float | None:
        if not self.rulebook.rules:
            return None
        await asyncio.sleep(_GATHER_S)
        loop = asyncio.get_running_loop()
        earlier, self._due_s = self._due_s, {}
        waits_s = []
        for found in conflicts_within(self._venus, b""):
            rule = self.rule_for(found)
            if rule is None or (delay_s := self._delay_s(found, rule)) is None:
                continue
            contents = tuple(version.content for version in found.conflict.versions)
            case = found.volume.id, found.conflict.place, contents, rule
            due_s = self._due_s[case] = earlier.get(case, loop.time() + delay_s)
            if due_s is None or found.volume.attachment.session is None:
                continue
            if due_s > loop.time() or self._is_in_use(found):
                waits_s.append(max(due_s - loop.time(), _BUSY_S))
            elif await self._attempt(found, rule):
                self._due_s[case] = None
        return min(waits_s, default=None)

    def _delay_s(self, found: Found, rule: Rule) -> float | None:
        """None if it is not for this laptop to act."""
        device, conflict = self._venus.identity.name, found.conflict
        if all(version.author.device != device for version in conflict.versions):
            return None
        if conflict.by.device == device:
            return 0
        return _GRACE_S if rule.resolver in (MERGE, UNION) else None

    def _is_in_use(self, found: Found) -> bool:
        entry = found.volume.tree.entry(found.conflict.place)
        node = self._venus.nodes.current(found.volume.id, entry.fid) if entry else None
        return bool(node and node.file and (node.file.writers or node.file.draft))

    async def _attempt(self, found: Found, rule: Rule) -> bool:
        """Says whether it had a fair try."""
        name = rule.command[0] if rule.command else rule.resolver
        try:
            await self.resolve(found, rule)
        except CommandError as failure:
            if found.volume.attachment.session is None:
                return False
            if found.volume.local.conflicts.at(found.conflict.place) == found.conflict:
                self._feed.tell("unresolved", f"{name} left it in conflict: {failure}", found.path)
        else:
            for listener in self._venus.resolver_listeners:
                listener(found.volume.id, found.conflict)
            self._feed.tell("resolved", f"settled by the rule {rule.pattern} {name}", found.path)
        await asyncio.sleep(0)
        return True
