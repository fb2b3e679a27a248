"""The demo's network."""

from collections.abc import Iterable

from cluster.commands import Failure, humane_rate
from rpc2.emulation import Emulator, LinkState, Mode, Topology, parse_rate
from webadmin.demo.plan import Plan


class Links:
    """Each order returns what was done, in words."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._topology = Topology()
        self._emulator = Emulator(self._topology)

    async def open(self) -> None:
        plan = self._plan
        if plan.is_direct:
            return
        for name in plan.members:
            self._emulator.identify(plan.ip(name), name)
        try:
            for server in plan.servers:
                await self._emulator.expose(server, plan.listen(server), plan.address(server))
        except OSError as error:
            raise Failure(f"{error.strerror}: is a copy of this demo running?") from None

    def close(self) -> None:
        self._emulator.close()

    def set(self, name: str, setting: str, delay_ms: float) -> str:
        self._require([name])
        try:
            rate_bps = None if setting in tuple(Mode) else parse_rate(setting)
            state = LinkState(Mode.UP if rate_bps else setting, rate_bps, delay_ms / 1000)
        except ValueError as error:
            raise Failure(str(error)) from None
        self._topology.set_link(name, state)
        how = f"up, at {humane_rate(rate_bps)}" if rate_bps else setting
        how = "a blackhole" if state.mode is Mode.BLACKHOLE else how
        return (
            f"The link of {name} is {how}{f', with {delay_ms:g} ms of delay' if delay_ms else ''}."
        )

    def partition(self, groups: list[list[str]]) -> str:
        self._require(name for group in groups for name in group)
        try:
            self._topology.partition(groups)
        except ValueError as error:
            raise Failure(str(error)) from None
        return f"Partitioned: {' | '.join(', '.join(group) for group in groups)}."

    def heal(self) -> str:
        self._topology.heal()
        return "Every link is up and unlimited."

    def _require(self, names: Iterable[str]) -> None:
        if self._plan.is_direct:
            raise Failure("this demo's links cannot be changed: run it again without --direct")
        for name in names:
            self._plan.require_member(name)
