"""Telemetry on simulated laptops, and a stand-in for the control plane's collection."""

import asyncio
from typing import NamedTuple

from cluster.protocol.reports import COLLECT_REPORTS, Cursor, Report, read_report
from tests.simulation.laptop import laptops
from venus_agent.telemetry.wiring import Telemetry


def now_s():
    return asyncio.get_running_loop().time()


def switch_on(laptop):
    laptop.telemetry = Telemetry(laptop.venus, now_s)


async def reporting_laptops(rig, count=1, **options):
    started = await laptops(rig, count, **options)
    for laptop in started:
        switch_on(laptop)
    return started


class Heard(NamedTuple):
    device: str
    at_s: float
    report: Report
    body: bytes


async def collect(rig, device=None):
    """Empties every server's spool. Gives the reports in the order in which they were made."""
    heard = []
    for server in rig.servers:
        control, cursor = await rig.control(server), Cursor()
        while (page := await control.call(COLLECT_REPORTS, cursor)).reports:
            cursor = page.cursor
            heard += [
                Heard(each.device, now_s() - each.age_s, read_report(each.body), each.body)
                for each in page.reports
            ]
    heard.sort(key=lambda each: (round(each.at_s), each.report.number))
    return [each for each in heard if device in (None, each.device)]
