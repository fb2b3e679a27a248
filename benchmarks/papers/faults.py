"""Links that lose packets, break, crawl or fall silent."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.bed import Bed
from benchmarks.papers.transfers import KERNEL, hold_back, is_sent, release
from benchmarks.report import Row
from cluster.commands import humane_rate
from tests.cluster.server.rig import Client
from tests.demo.harness import eventually

_SECTION = "On a failing link"
_PATIENCE_S = 900
_LOSSY_S = 30
_CUT_BYTES = 50_000_000
_CUTS = 10


def loss(rate_bps: float) -> list[Row]:
    with Bed() as bed:
        hold_back(bed, int(rate_bps / 8 * _LOSSY_S))
        bed.set_link(rate_bps)
        bed.route.lose(5)
        started_s = time.monotonic()
        release(bed)
        while not (is_done := is_sent(bed)) and time.monotonic() < started_s + _PATIENCE_S:
            time.sleep(0.1)
        use = 100 * _LOSSY_S / (time.monotonic() - started_s) if is_done else 0
    name = f"link use with 5% of packets lost each way, {humane_rate(rate_bps)}, tbf"
    return [Row(KERNEL, name, "%", use, {}, "completes", is_done)]


def cuts() -> list[Row]:
    with Bed(emulated=True) as bed:
        hold_back(bed, _CUT_BYTES)
        bed.set_link(20e6)
        before = bed.route.laptop.traffic()

        def sent_bytes() -> int:
            return (bed.route.laptop.traffic() - before).payload_bytes

        release(bed)
        for number in range(1, _CUTS + 3):
            due_bytes = _CUT_BYTES * number // (_CUTS + 4)
            eventually(lambda due=due_bytes: sent_bytes() > due, _PATIENCE_S)
            if number == 4:
                bed.kill("vice")
                bed.start_vice()
            elif number == 8:
                bed.kill("venus")
                bed.start_venus()
            else:
                bed.set_link(20e6, mode="down")
                eventually(lambda: not bed.status().servers[0].reachable)
                bed.set_link(20e6)
        eventually(lambda: is_sent(bed), _PATIENCE_S)
        total = sent_bytes() / 1e6
    name = "traffic for a 50 MB upload at 20 Mb/s, cut ten times, with each side killed once"
    return [Row(_SECTION, name, "MB", total, {}, "55", total < 55)]


def busy_modem() -> list[Row]:
    """Any new connection means that one side gave the old one up."""
    size_bytes = 120_000
    with Bed(emulated=True) as bed, ThreadPoolExecutor() as pool:

        async def make_file(client: Client) -> None:
            await client.write("download", os.urandom(size_bytes))

        bed.administer(make_file)
        bed.sync()
        hold_back(bed, size_bytes)
        bed.set_link(9600, delay_s=0.6)
        before = bed.route.laptop.traffic()
        release(bed)
        download = pool.submit((bed.mount / "download").read_bytes)
        eventually(lambda: download.done() and is_sent(bed), _PATIENCE_S)
        assert len(download.result()) == size_bytes
        count = (bed.route.laptop.traffic() - before).connections
    name = "false alarms in 100 s of transfers both ways, 9.6 kb/s and 600 ms each way"
    return [Row(_SECTION, name, "count", count, {}, "0", not count)]


def blackhole() -> list[Row]:
    """At the worst moment: just after the idle link was last heard from."""
    with Bed() as bed:
        time.sleep(3)
        bed.sync()
        bed.route.lose(100)
        started_s = time.monotonic()
        eventually(lambda: not bed.status().servers[0].reachable)
        taken_s = time.monotonic() - started_s
    return [Row(_SECTION, "notice a blackholed LAN", "s", taken_s, {}, "15", taken_s <= 15)]
