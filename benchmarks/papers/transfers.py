"""Link use, the estimate, and a miss behind an upload."""

import os
import time
from statistics import median

from benchmarks.bed import Bed
from benchmarks.report import Row
from cluster.commands import humane_rate
from tests.cluster.server.rig import Client

PAPERS = "Against the papers"
KERNEL = "On a link shaped by the kernel"

_ESTIMATE_AFTER_S = 10
_POLL_S = 0.05
_MISSES = 12
_MISS_BYTES = 1000


def hold_back(bed: Bed, size_bytes: int, name: str = "upload") -> None:
    """Puts noise in the log. `release` sends it."""
    bed.set_mode("metered")
    with (bed.mount / name).open("wb") as file:
        for start in range(0, size_bytes, 1 << 20):
            file.write(os.urandom(min(1 << 20, size_bytes - start)))
        file.flush()
        os.fsync(file.fileno())


def release(bed: Bed) -> None:
    bed.set_mode("auto", aging_s=0)


def is_sent(bed: Bed) -> bool:
    return not bed.status().volumes[0].pending_records


def bulk(rate_bps: float, duration_s: float, emulated: bool = True) -> list[Row]:
    """The time runs from the first byte until the server has admitted the file."""
    with Bed(emulated=emulated, offload=rate_bps > 10e6) as bed:
        hold_back(bed, int(rate_bps / 8 * duration_s))
        bed.set_link(rate_bps)
        started_s, estimate_bps = time.monotonic(), None
        release(bed)
        while (status := bed.status()).volumes[0].pending_records:
            if estimate_bps is None and time.monotonic() - started_s >= _ESTIMATE_AFTER_S:
                estimate_bps = status.servers[0].bandwidth_bps or 0
            time.sleep(_POLL_S if time.monotonic() - started_s > duration_s else 0.5)
        use = 100 * duration_s / (time.monotonic() - started_s)
    error = 100 * abs((estimate_bps or 0) / rate_bps - 1)
    section, link = (PAPERS, "") if emulated else (KERNEL, ", tbf")
    link = humane_rate(rate_bps) + link
    published = {"Published": 72.0} if emulated and rate_bps == 9600 else {}
    target = "90" if emulated else "reported; headers leave 93"
    return [
        Row(
            section,
            f"link use by a bulk transfer, {link}",
            "%",
            use,
            published,
            target,
            use >= 90 or not emulated,
        ),
        Row(
            section, f"error of the estimate after 10 s, {link}", "%", error, {}, "20", error <= 20
        ),
    ]


def miss(emulated: bool = True) -> list[Row]:
    """The slowest of a dozen misses during an upload, less the median on the idle link."""

    async def make_files(client: Client) -> None:
        names = map(str, range(2 * _MISSES))
        await client.send(*(client.create(name, os.urandom(_MISS_BYTES)) for name in names))

    def time_miss(number: int) -> float:
        time.sleep(1.7)
        started_s = time.monotonic()
        assert len((bed.mount / str(number)).read_bytes()) == _MISS_BYTES
        return time.monotonic() - started_s

    with Bed(emulated=emulated) as bed:
        bed.administer(make_files)
        bed.sync()
        hold_back(bed, 2_000_000)
        bed.set_link(64e3)
        idle_s = median(map(time_miss, range(_MISSES)))
        release(bed)
        delay_s = max(map(time_miss, range(_MISSES, 2 * _MISSES))) - idle_s
        assert not is_sent(bed)
    section, link = (PAPERS, "") if emulated else (KERNEL, ", tbf")
    name = f"delay of a small miss by an upload at 64 kb/s, worst of {_MISSES}{link}"
    return [Row(section, name, "s", delay_s, {}, "1", delay_s <= 1)]
