"""The handlers of `venus mode`, `venus advise` and `venus trace record`."""

import math

from msgspec import UnsetType

from venus_agent.control.messages import links
from venus_agent.control.server import ControlServer, Note
from venus_agent.errors import CommandError
from venus_agent.paths import existing
from venus_agent.remote.preferences import Mode
from venus_agent.trace.tracer import Tracer
from venus_agent.venus import Venus
from venus_agent.volume import Volume


class Links:
    def __init__(self, venus: Venus, control: ControlServer) -> None:
        self._venus = venus
        self._tracer: Tracer | None = None
        control.add(links.SET_MODE, self._set_mode)
        control.add(links.ADVISE, self._advise)
        control.add(links.ANSWER, self._answer)
        control.add(links.TRACE, self._trace)
        control.add(links.END_TRACE, self._end_trace)

    async def _set_mode(self, request: links.SetMode, note: Note) -> links.Modes:
        preferences, volumes = self._venus.servers.preferences, self._venus.volumes
        if request.mode:
            volume = None if request.path is None else (await existing(volumes, request.path))[0]
            preferences.set_mode(Mode(request.mode), volume.id if volume else None)
        if not isinstance(request.hint_bps, UnsetType):
            preferences.set_hint(request.hint_bps)
        if not isinstance(request.aging_s, UnsetType):
            preferences.set_aging(request.aging_s)
        return links.Modes(list(map(_mode, volumes)), preferences.hint_bps, preferences.aging_s)

    async def _advise(self, _: None, note: Note) -> None:
        with self._venus.advisor.monitor.attending() as questions:
            await note(None)
            while True:
                await note(await questions.get())

    async def _answer(self, answer: links.Answer, note: Note) -> bool:
        return self._venus.advisor.monitor.answer(answer)

    async def _trace(self, _: None, note: Note) -> None:
        if self._tracer:
            raise CommandError("a trace is being recorded already: end that one first")
        self._tracer = Tracer(self._venus)
        try:
            await self._tracer.run(note)
        finally:
            self._tracer = None

    async def _end_trace(self, _: None, note: Note) -> None:
        if self._tracer:
            self._tracer.end()


def _mode(volume: Volume) -> links.VolumeMode:
    policy = volume.policy
    aging_s = None if policy.aging_s() == math.inf else round(policy.aging_s(), 1)
    return links.VolumeMode(volume.name, policy.mode.value, policy.state().value, aging_s)
