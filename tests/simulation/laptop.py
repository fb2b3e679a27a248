"""The real Venus on virtual time, beside the servers of a `Rig`.

@simulated
async def test_something(rig):
    a, b = await laptops(rig, 2, servers=3)
    await a.write("notes", b"text")
    await sync(a, b)
    assert await b.read("notes") == b"text"
"""

from rpc2 import Identity, Role
from rpc2.emulation import LinkState
from tests.simulation.disk import SimDisk, sim_host
from tests.simulation.kernel import Kernel
from venus_agent.settings import KIB, Settings
from venus_agent.venus import Venus

SETTINGS = Settings(
    disk_reserve_bytes=512 * KIB, ballast_bytes=64 * KIB, inline_bytes=128 * KIB, batch_records=50
)


class Laptop:
    """One machine, whose Venus comes and goes. It also takes all the calls of `Kernel`."""

    def __init__(self, rig, name, user="user-1", settings=SETTINGS, skew_ns=0):
        self.name = name
        """On the network. A clone has its own, and the identity of its original."""
        self.identity = Identity(Role.DEVICE, name, user)
        self.settings = settings
        self.skew_ns = skew_ns
        self.disk = SimDisk(rig.rng)
        self.venus = None
        self.kernel = None
        self._rig = rig
        rig.laptops.append(self)

    def __getattr__(self, name):
        return getattr(self.kernel, name)

    @property
    def root(self):
        return self.venus.volumes.root()

    @property
    def conflicts(self):
        """Each as its kind and path."""
        every = (c for volume in self.venus.volumes for c in volume.local.conflicts.all())
        return sorted((c.kind.name.lower(), c.path.decode(errors="replace")) for c in every)

    def start(self):
        rig = self._rig
        self.kernel = Kernel()
        self._network = rig.world.network(self.identity, self.name)
        host = sim_host(self.disk, rig.rng, self.skew_ns)
        contacts = rig.configuration.servers
        self.venus = Venus(
            host, self._network, self.identity, contacts, self.kernel, self.settings, _fail
        )
        self.kernel.fs = self.venus.files
        self.venus.start()

    async def stop(self):
        venus, self.venus = self.venus, None
        if venus:
            await venus.stop()

    async def crash(self, power_cut=False):
        """What the old Venus still does reaches neither the disk nor the network."""
        self.disk = self.disk.crash(power_cut)
        self._network.crash()
        await self.stop()

    async def restart(self, power_cut=False):
        await self.crash(power_cut)
        self.start()

    def set_link(self, mode="up", rate_bps=None, delay_s=0.0):
        self._rig.topology.set_link(self.name, LinkState(mode, rate_bps, delay_s))

    async def sync(self):
        assert await self.venus.sync() == []


def _fail(error):
    raise error


async def laptops(rig, count, servers=1, settings=SETTINGS, **launch):
    """Launches the servers, and laptops that have seen the empty volume."""
    await rig.launch(servers, **launch)
    started = [Laptop(rig, f"laptop-{n + 1}", settings=settings) for n in range(count)]
    for laptop in started:
        laptop.start()
        await laptop.sync()
        await laptop.listdir()
    return started


async def sync(*machines):
    """Gives every laptop the work of all."""
    for laptop in (*machines, *machines[:-1]):
        await laptop.sync()
