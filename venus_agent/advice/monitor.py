"""The line to `venus advise`. Advice is optional: no answer is no objection."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from venus_agent.control.messages.links import Answer, Item, Question
from venus_agent.errors import CommandError


class Monitor:
    def __init__(self) -> None:
        self._questions: asyncio.Queue[Question] | None = None
        self._awaited: dict[int, asyncio.Future[Answer | None]] = {}
        self._last_id = 0

    @property
    def is_attended(self) -> bool:
        return self._questions is not None

    @contextmanager
    def attending(self) -> Iterator[asyncio.Queue[Question]]:
        if self.is_attended:
            raise CommandError("`venus advise` is running already: answer there, or end it first")
        self._questions = asyncio.Queue()
        try:
            yield self._questions
        finally:
            self._questions = None
            for awaited in self._awaited.values():
                if not awaited.done():
                    awaited.set_result(None)

    async def ask(self, items: list[Item], is_walk: bool, timeout_s: float) -> Answer | None:
        if self._questions is None:
            return None
        id = self._last_id = self._last_id + 1
        self._awaited[id] = asyncio.get_running_loop().create_future()
        self._questions.put_nowait(Question(id, is_walk, items, timeout_s))
        try:
            with suppress(TimeoutError):
                return await asyncio.wait_for(self._awaited[id], timeout_s)
            return None
        finally:
            del self._awaited[id]

    def answer(self, answer: Answer) -> bool:
        awaited = self._awaited.get(answer.id)
        if awaited is None or awaited.done():
            return False
        awaited.set_result(answer)
        return True
