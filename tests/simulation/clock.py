"""An event loop on virtual time: it never sleeps, and the same program always runs the same way."""

import asyncio
import math

_MAX_TURNS_AT_ONCE = 1_000_000


class Deadlock(RuntimeError):
    """Every task waits, and nothing is scheduled that could wake one."""


class OutOfTime(RuntimeError):
    """The run passed its limit of virtual time: a hang that keepalives kept ticking."""


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self, limit_s=math.inf):
        super().__init__()
        self.limit_s = limit_s
        self._now_s = 0.0
        self._turns = 0
        self._selector = self  # the base class sleeps by calling `_selector.select`

    def time(self):
        return self._now_s

    def stall(self, duration_s):
        """Let time pass with nothing running, as when the whole process is paused."""
        self._now_s += duration_s

    def select(self, timeout_s):
        if timeout_s is None:
            raise Deadlock(self._describe("every task waits"))
        self._turns = 0 if timeout_s else self._turns + 1
        if self._turns == _MAX_TURNS_AT_ONCE:
            raise OutOfTime(self._describe("tasks spin and no time passes"))
        if timeout_s > 0:
            if self._scheduled[0].when() > self.limit_s:
                self.limit_s = math.inf  # so that the tasks can still be wound up
                raise OutOfTime(self._describe("still not finished"))
            self._now_s = self._scheduled[0].when()
            # Or a timer would never be due once a nanosecond is lost in rounding.
            self._clock_resolution = max(1e-9, 2 * math.ulp(self._now_s))
        return []

    def run_in_executor(self, executor, function, *args):
        """Threads would break determinism, so their work is done in a later turn of the loop."""

        async def work():
            return function(*args)

        return self.create_task(work())

    def _describe(self, problem):
        places = sorted(map(_place_of, asyncio.all_tasks(self)))
        return f"{problem} at {self._now_s:.3f} s:\n  " + "\n  ".join(places)

    def _process_events(self, events):
        pass

    def _write_to_self(self):
        pass


def _place_of(task):
    names = []
    coroutine = task.get_coro()
    while frame := getattr(coroutine, "cr_frame", None):
        names.append(f"{frame.f_code.co_qualname}:{frame.f_lineno}")
        coroutine = coroutine.cr_await
    return " > ".join(names)


def run(main, limit_s=7 * 86400):
    """Like `asyncio.run`. An exception that escapes a callback or a task fails the run."""
    escaped = []
    with asyncio.Runner(debug=False, loop_factory=lambda: VirtualLoop(limit_s)) as runner:
        runner.get_loop().set_exception_handler(lambda loop, context: escaped.append(context))
        try:
            return runner.run(main)
        finally:
            # An escaped exception is the likelier cause of whatever else went wrong.
            if escaped:
                raise escaped[0].get("exception") or RuntimeError(escaped[0]["message"])
