"""A laptop of the simulation, with a user who works through a queue of operations."""

import asyncio
from contextlib import suppress

from tests.simulation.laptop import Laptop
from tests.simulation.witness import POWER_CUT_COSTS_S, Promises, Witness
from venus_agent.remote.preferences import Mode


class Workstation(Laptop):
    def __init__(self, rig, name, ledger, **options):
        super().__init__(rig, name, **options)
        self.ledger = ledger
        self.promises = Promises(name)
        self.held = []
        """Descriptors that stay open from one operation to the next."""
        self.work = asyncio.Queue()
        self.on_start = []
        self.user = None
        self.is_busy = False
        self._settled_for_one = False

    @property
    def has_settled_for_one(self):
        """Whether a full cache ever made it trust a single server."""
        return self._settled_for_one or any(v.spreader.settled_for_one for v in self.venus.volumes)

    def start(self):
        super().start()
        self.kernel.fs = Witness(self.venus.files, self.ledger, self.promises)
        self.promises.restart_clock()
        self.held = []
        for listener in self.on_start:
            listener()
        self.user = asyncio.create_task(self._work())

    async def crash(self, power_cut=False):
        self._settled_for_one = self.has_settled_for_one
        self.kernel.fs.die()
        self.age_promises()
        if power_cut:
            self.promises.take_back()
        await super().crash(power_cut)

    async def stop(self):
        if user := self.user:
            self.user = None
            user.cancel()
            with suppress(asyncio.CancelledError):
                await user
        await super().stop()

    def stop_metering(self):
        """So that everything is sent, and soon, with nobody asking."""
        preferences = self.venus.servers.preferences
        preferences.set_aging(1)
        for volume in self.venus.volumes:
            if volume.policy.mode is Mode.METERED:
                preferences.set_mode(Mode.WEAK, volume.id)

    def age_promises(self):
        if self.disk.capacity_bytes is None:
            self.promises.secure(asyncio.get_running_loop().time() - POWER_CUT_COSTS_S)

    def free_disk(self):
        if self.disk.capacity_bytes is not None:
            self.disk.capacity_bytes = None
            self.promises.restart_clock()

    async def _work(self):
        while True:
            operation = await self.work.get()
            self.is_busy = True
            try:
                await operation()
            finally:
                self.is_busy = False
