"""SIGKILL at random moments, under load, loses no file whose close or fsync had returned."""

import itertools
import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.demo.harness import eventually
from tests.mount.laptop import descriptor, sync
from webadmin.demo import orders

SERVERS = ["server-1", "server-2", "server-3"]
SIZES = [100] * 40 + [20_000] * 20 + [300_000] * 3 + [1_500_000]


class Writer:
    """Saves files in all the usual ways, and remembers what it was promised."""

    def __init__(self, laptop, rng):
        self.laptop = laptop
        self.promised = {}
        self.cut_short = {}
        """Each name whose save met a kill, with what it held before and what it was to hold."""
        self.saves = 0
        self.outages = 0
        """Odd while Venus is down. Only then may a call fail."""
        self._rng = rng
        self._names = (f"{laptop.name}-{number}" for number in itertools.count())

    def work(self, stopping):
        while not stopping.wait(self._rng.random() * 0.04):
            if (outages := self.outages) % 2:
                continue
            try:
                self._save()
            except OSError:
                if outages == self.outages:
                    raise

    def _save(self):
        rng = self._rng
        is_new = not self.promised or rng.random() < 0.3
        name = next(self._names) if is_new else rng.choice(list(self.promised)[-50:])
        old, data = self.promised.get(name), rng.randbytes(rng.choice(SIZES))
        if old:
            assert (self.laptop / name).read_bytes() == old, f"{name} was lost"
        style = rng.choice([self._overwrite, self._append, self._replace, self._sync])
        new = (old or b"") + data if style == self._append else data
        self.promised.pop(name, None)
        self.cut_short[name] = old, new
        style(name, data, lambda: self._keep(name))

    def _keep(self, name):
        _, self.promised[name] = self.cut_short.pop(name)
        self.saves += 1

    def _overwrite(self, name, data, on_promise):
        (self.laptop / name).write_bytes(data)
        on_promise()

    def _append(self, name, data, on_promise):
        with (self.laptop / name).open("ab") as file:
            file.write(data)
        on_promise()

    def _replace(self, name, data, on_promise):
        (self.laptop / f"{name}.new").write_bytes(data)
        (self.laptop / f"{name}.new").rename(self.laptop / name)
        on_promise()

    def _sync(self, name, data, on_promise):
        with descriptor(self.laptop / name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as fd:
            assert os.write(fd, data) == len(data) or self.outages % 2
            os.fsync(fd)
            on_promise()
            time.sleep(0.02)

    def check(self, laptop):
        found = laptop.tree()
        assert [name for name, data in self.promised.items() if found.get(name) != data] == []
        for name, (old, new) in self.cut_short.items():
            # Half a save stays on the laptop that was writing it.
            is_half = laptop is self.laptop and name in found and new.startswith(found[name])
            assert is_half or found.get(name) in (old, new), name


def digests(demo):
    demo.api("poll", method="POST")
    return {replica["digest"] for replica in demo.api("volumes")["items"][0]["replicas"]}


@pytest.mark.parametrize("kills", [4, pytest.param(100, marks=pytest.mark.soak)])
def test_no_promised_file_is_lost(demo, a, b, kills):
    rng = random.Random()
    writers = {laptop.name: Writer(laptop, random.Random(rng.random())) for laptop in (a, b)}
    victims = [rng.choice(list(writers) if number % 2 else SERVERS) for number in range(kills)]
    stopping = threading.Event()

    def mark_outage(names):
        for name in names & writers.keys():
            writers[name].outages += 1

    with ThreadPoolExecutor() as pool:
        working = [pool.submit(writer.work, stopping) for writer in writers.values()]
        try:
            while victims and not any(each.done() for each in working):
                time.sleep(0.2 + rng.random())
                together = {victims.pop() for _ in range(min(rng.randint(1, 2), len(victims)))}
                mark_outage(together)
                for name in together:
                    demo.kill(name)
                for name in together:
                    orders.send(demo.folder, orders.Start(name))
                mark_outage(together)
        finally:
            stopping.set()
        for each in working:
            each.result()
    sync(a, b)
    for writer, laptop in itertools.product(writers.values(), (a, b)):
        assert writer.saves > kills
        writer.check(laptop)
    assert a.conflicts() == {}
    eventually(lambda: len(digests(demo)) == 1)
    saves = sum(writer.saves for writer in writers.values())
    cut = sum(len(writer.cut_short) for writer in writers.values())
    print(f"{kills} kills, {saves} saves promised and none lost, {cut} cut short")
