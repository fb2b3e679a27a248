"""What the tests of weak links share. All their times are virtual."""

import asyncio
import random
from contextlib import contextmanager
from types import SimpleNamespace

from tests.cluster.server.rig import until
from venus_agent.remote.policy import State
from venus_agent.remote.preferences import Mode


def noise(size_bytes, seed=0):
    return random.Random(seed).randbytes(size_bytes)


def text(size_bytes, seed=0):
    rng = random.Random(seed)
    words = [rng.randbytes(4).hex().encode() for _ in range(300)]
    return b" ".join(rng.choices(words, k=size_bytes // 9 + 1))[:size_bytes]


def now_s():
    return asyncio.get_running_loop().time()


def set_mode(laptop, mode):
    laptop.venus.servers.preferences.set_mode(Mode(mode))


def is_weak(laptop):
    return laptop.root.policy.state() is State.WEAK


def is_sent(laptop):
    return not laptop.root.local.log.unacknowledged_count


def dialled(laptop):
    return [name for name, link in laptop.venus.servers.links.items() if link.connection]


async def slow_down(laptop, rate_bps, delay_s=0.02):
    """Sends enough over the new link for Venus to measure it."""
    laptop.set_link("up", rate_bps, delay_s)
    await laptop.write("gauge", noise(min(int(rate_bps), 100_000), laptop.name))
    await until(lambda: is_sent(laptop) and laptop.root.policy.send_bps() < 1.2 * rate_bps)


@contextmanager
def traffic(rig, laptop):
    """Gives `bytes`, in both directions, once the block has ended."""
    counters, result = rig.topology.traffic(laptop.name), SimpleNamespace()
    before = counters.sent_bytes + counters.received_bytes
    yield result
    result.bytes = counters.sent_bytes + counters.received_bytes - before
