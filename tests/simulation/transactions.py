"""Simulations in which laptops also run transactions: python -m tests.simulation --transactions"""

import asyncio
import errno
import os
import random
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from cluster.volume.objects import Kind
from tests.cluster.server.rig import OPEN_ACL, VOLUME
from tests.simulation.kernel import Kernel
from tests.simulation.ledger import Violation
from tests.simulation.operations import OPERATIONS
from tests.simulation.plan import plan_for
from tests.simulation.serial import History, content_of
from tests.simulation.simulation import Simulation
from venus_agent.control.messages.transactions import Invocation, Resolution, State

_PATHS = "a", "b", "x/a", "c", "x/b", "d"
_FAILOVER_S = 5
_PLAIN_WRITES = (
    *("save_in_place", "save_by_rename", "save_with_backup", "edit", "unlink", "move_file"),
    *("mkdir", "remove_tree", "move_directory", "repair"),
)
_READS = "read", "read_all", "sync", "set_mode", "evict", "drop_kernel_caches"
_OUT_OF_SCOPE = (
    # The oracle needs the whole log, and a clone would run its original's transactions again.
    *("wipe_server", "roll_back_all_servers", "back_up_server", "clone_laptop"),
)


class Program(NamedTuple):
    reads: list[str]
    """A directory is listed."""
    writes: list[str]
    removes: list[str]
    pause_s: float
    saves_by_rename: bool


def transaction_plan_for(seed):
    """The seed's faults, with about half of its operations turned into transactions."""
    plan, rng = plan_for(seed), random.Random(f"transactions {seed}")
    allowed = _READS + (_PLAIN_WRITES if rng.random() < 0.65 else ())

    def kind_for(kind):
        if "edit" in allowed and rng.random() < 0.04:
            return "write_astray"
        if kind not in OPERATIONS and kind not in _OUT_OF_SCOPE:
            return kind
        if kind in allowed and rng.random() < 0.8:
            return kind
        return rng.choice(["transact", "transact", "transact_twice", rng.choice(allowed)])

    steps = tuple(step._replace(kind=kind_for(step.kind)) for step in plan.steps[:40])
    return replace(
        plan,
        steps=steps,
        servers=rng.choice([1, 2, 3, 3, 3]),
        has_lone_writer=False,
        has_nested_volume=False,
        is_hasty=False,
        has_transactions=True,
    )


class TransactionSimulation(Simulation):
    def __init__(self, plan, trace):
        super().__init__(plan, trace)
        self.history = History()
        self.operations = self.operations | {
            "transact": self._transact,
            "transact_twice": self._transact_twice,
        }
        self._programs = {}

    async def launch(self, servers, members, settings, **volume):
        untrimmed = replace(settings, trim_age_s=10**6)
        return await super().launch(servers, members, untrimmed, **volume)

    def _add_laptop(self):
        added = super()._add_laptop()
        added.on_start.append(lambda: setattr(added.venus.transactions, "execute", self._execute))
        return added

    async def _take(self, step):
        if step.kind == "write_astray":
            # The random partitions seldom last until a plain write has passed the certifier.
            stray = self.laptops[step.laptop % len(self.laptops)].name, self.members[-1].name
            self._log(f"#{step.number} {stray} ARE CUT OFF")
            rest = [each.name for each in (*self.laptops, *self.servers) if each.name not in stray]
            self.topology.partition([stray, rest])
            for name in stray:
                self.world.cut(name)
            self.monitor.after_fault()
            await super()._take(step._replace(kind="sync"))
            await super()._take(step._replace(kind="save_in_place"))
            await asyncio.sleep(_FAILOVER_S)
        else:
            await super()._take(step)

    async def _transact(self, turn, suffix=""):
        rng, label = turn.rng, turn.stamp().decode().strip("|") + suffix
        paths = _PATHS[: self.plan.names]
        writes = rng.sample(paths, rng.choice([1, 1, 2]))
        self._programs[label] = program = Program(
            reads=rng.sample([*paths, "", "x"], rng.randint(0, 3)),
            writes=writes,
            removes=[path for path in paths if path not in writes and rng.random() < 0.1],
            pause_s=rng.choice([0, 0.01, 0.5]),
            saves_by_rename=rng.random() < 0.3,
        )
        choices = Resolution.REEXEC, Resolution.REEXEC, Resolution.MANUAL, Resolution.ABORT
        invocation = Invocation((label.encode(),), on_conflict=rng.choice(choices))
        turn.note(f"{label} {invocation.on_conflict} {tuple(program)}")
        transaction = await turn.laptop.venus.transactions.run(invocation, self._execute)
        turn.note(f"{label} is {transaction.state}")

    async def _transact_twice(self, turn):
        both = self._transact(turn, "a"), self._transact(turn, "b")
        for outcome in await asyncio.gather(*both, return_exceptions=True):
            if outcome:
                raise outcome

    async def _execute(self, workspace):
        label = workspace.transaction.invocation.command[0].decode()
        program, attempt, kernel = self._programs[label], self.history.begin(label), Kernel()
        kernel.fs = workspace.serve(kernel)
        for path in dict.fromkeys(program.reads + program.writes + program.removes):
            attempt.saw[path] = await _look(kernel, path)
            await asyncio.sleep(program.pause_s)
        for path in program.writes:
            data = f"{label}.{attempt.number} {path}|".encode()
            self.history.sign(attempt, data)
            self.ledger.written(data)
            self._note_end(attempt, path, content_of(data))
            if "/" in path and not await kernel.exists("x"):
                await kernel.mkdir("x")
            await kernel.write(f"{path}.new" if program.saves_by_rename else path, data)
            if program.saves_by_rename:
                await kernel.rename(f"{path}.new", path)
        for path in filter(attempt.saw.get, program.removes):
            self._note_end(attempt, path, None)
            await kernel.unlink(path)
        attempt.is_finished = True
        self._log(f"{attempt} ends")
        return 0

    def _note_end(self, attempt, path, successor):
        if isinstance(attempt.saw[path], list):
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
        if attempt.saw[path]:
            self.ledger.named(attempt.saw[path]).is_dropped = True
        attempt.left[path] = successor

    def _why_restless(self):
        for each in self.laptops:
            transactions = each.venus.transactions.all()
            live = {one.id for one in transactions if not one.state.is_final}
            for one in transactions:
                awaits_its_owner = one.state is State.TO_BE_REPAIRED or live & set(one.follows)
                if one.id in live and not awaits_its_owner:
                    return f"{each.name} has a transaction that is {one.state}: {one.reason}"
        return super()._why_restless()

    async def _judge(self):
        self.ledger.let_all_return()  # a transaction that fails takes its removals back
        listed = [each for laptop in self.laptops for each in laptop.venus.transactions.all()]
        for transaction in listed:
            for output in transaction.outputs if transaction.state is State.TO_BE_REPAIRED else ():
                if output.object and output.object.kind is Kind.FILE:
                    self.ledger.named(output.object.content).is_dropped = True
            for attempt in self._attempts_of(transaction)[-1:]:
                attempt.is_cancelled = transaction.state is State.CANCELLED
        await super()._judge()
        replica = self.replica_on(self.members[0].name, VOLUME)
        committed = self.history.committed(replica, OPEN_ACL)
        for transaction in listed:
            self._check_state(transaction, committed)
        reported = [attempt for attempt in committed if attempt.is_reported]
        self._log(f"{len(committed)} of {len(self.history.attempts)} runs committed")
        self._log(f"{len(reported)} reported")
        has_plain_writes = any(s.kind in (*_PLAIN_WRITES, "write_astray") for s in self.plan.steps)
        if reported and not (has_plain_writes and self.plan.servers > 1):
            raise Violation(f"needless report: no write could pass the certifier of {reported}")

    def _attempts_of(self, transaction):
        return self.history.attempts_of(transaction.invocation.command[0].decode())

    def _check_state(self, transaction, committed):
        attempts = self._attempts_of(transaction)
        found = [attempt for attempt in attempts if attempt in committed]
        if bool(found) != transaction.state.has_committed:
            raise Violation(f"wrong state: {attempts} is {transaction.state}, with {found} applied")


async def _look(kernel, path):
    with suppress(FileNotFoundError, NotADirectoryError):
        with suppress(NotADirectoryError):
            return await kernel.listdir(path)
        return content_of(await kernel.read(path))
    return None
