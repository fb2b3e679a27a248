"""Real servers on real sockets and disks, in a thread of the test's own process."""

import asyncio
import threading

from cluster.host import Host
from cluster.server import Settings, Vice
from cluster.volume import acl
from cluster.volume.ids import ROOT
from cluster.volume.objects import TOP, Kind, Place
from cluster.volume.records import Create, Remove, Seen, SetAcl, Store
from rpc2 import Service, TlsNetwork
from tests.demo.harness import eventually
from tests.webadmin.rig import enrol
from webadmin.accounts.models import User
from webadmin.files.link import VolumeLink
from webadmin.files.sessions import Replica
from webadmin.inventory import state
from webadmin.inventory.calls import Session
from webadmin.inventory.changes import create_volume, create_vsg
from webadmin.inventory.models import Device, Server, Volume
from webadmin.inventory.polling import poll_servers

OPEN = (acl.Grant(acl.ANY_USER, acl.ALL),)
_SETTINGS = Settings(retry_s=0.05, forward_delay_s=0.05)


class Cluster:
    def __init__(self, queue, folder):
        self._queue = queue
        self._folder = folder
        self._running = {}
        self._credentials = {}
        self._sessions = []
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()

    def launch(self, servers=1, members=None):
        """The first `members` form the VSG `main`, which holds `root`, open to every user."""
        rows = [self._add(f"server-{n + 1}") for n in range(servers)]
        create_volume("root", create_vsg("main", rows[:members]), OPEN)
        self.settle()
        return self

    def settle(self):
        """Runs the jobs that wait, until every replica in reach is in step."""
        self._queue.work()

        def is_in_step():
            poll_servers()
            volumes = state.live_volumes(state.live_servers())
            return all(
                replica.standing is state.Standing.IN_STEP
                for live in volumes
                for replica in live.replicas
                if replica.server.name in self._running
            )

        eventually(is_in_step)

    def start(self, name, address=None):
        async def start():
            network = TlsNetwork(self._credentials[name])
            vice = Vice(name, Host.real(self._folder / name), network, _SETTINGS)
            await vice.start(address)
            return vice

        address = address or Server.objects.get(name=name).addresses[0]
        self._running[name] = self._run(start())
        return self._running[name].address

    def stop(self, name):
        self._run(self._running.pop(name).stop())

    def laptop(self, name, user, volume="root", server="server-1"):
        owner = User.objects.filter(username=user).first() or User.objects.create_user(user)
        device = Device.objects.get_or_create(name=name, user=owner)[0]
        network = TlsNetwork(enrol(device))
        self.settle()
        dialling = network.dial(self._running[server].address, Service(), server)
        self._sessions.append(Session(Session(None).run(dialling)))
        return Laptop(self._sessions[-1], Volume.objects.get(name=volume))

    def close(self):
        async def hang_up(session):
            session.connection.close()

        for session in self._sessions:
            session.run(hang_up(session))
        for name in list(self._running):
            self.stop(name)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _add(self, name):
        row = Server(name=name, addresses=[])
        self._credentials[name] = enrol(row)
        (self._folder / name).mkdir()
        row.addresses = [self.start(name, "127.0.0.1:0")]
        row.save()
        return row

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()


class Laptop:
    """A device with no cache, which makes its records by hand. Paths are bytes."""

    def __init__(self, session, volume):
        self.session = session
        self.link = VolumeLink(self, volume)

    def replica_of(self, volume):
        return Replica(self.session, None)

    def place(self, path):
        parent, _, name = path.rpartition(b"/")
        return Place(self.find(parent).fid if parent else ROOT, name)

    def find(self, path):
        return self.link.lookup(self.place(path))

    def seen(self, path):
        return Seen.of(self.find(path), self.place(path)) if path else Seen(TOP, ROOT)

    def create(self, path, data=b"", kind=Kind.FILE, **fields):
        link = self.link
        fid, content = link.writer.fid(), link.upload(data)
        link.submit(
            [Create(*link.change(), self.place(path), fid, kind, 0o644, content=content, **fields)]
        )

    def store(self, path, data, seen=None):
        """Given what it has `seen` earlier, it acts as a laptop that was away."""
        seen, content = seen or self.seen(path), self.link.upload(data)
        self.link.submit([Store(*self.link.change(), seen, content, 0)])

    def remove(self, path):
        self.link.submit([Remove(*self.link.change(), self.seen(path))])

    def set_acl(self, path, *grants):
        self.link.submit([SetAcl(*self.link.change(), self.seen(path), grants, clear=True)])
