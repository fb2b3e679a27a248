"""Real servers in this process, and jobs run to their end in the test's own thread."""

import asyncio
import io
import shutil
import threading
import time
from contextlib import contextmanager

from cluster.host import Host
from cluster.server.vice import Vice
from cluster.volume import acl
from cluster.volume.ids import ROOT
from cluster.volume.objects import TOP, Kind, Place
from cluster.volume.records import Create, Link, Remove, Seen, SetAcl, SetAttributes, Store
from rpc2 import TlsNetwork
from tests.demo.harness import eventually
from tests.webadmin.rig import enrol
from webadmin.backups.filling import survey
from webadmin.backups.trees.streams import Uploader, open_upload
from webadmin.inventory.changes import create_volume, create_vsg
from webadmin.inventory.models import Server, Volume, Vsg
from webadmin.jobs import lifecycle
from webadmin.jobs.kinds import kind_named
from webadmin.maintenance.replicas import open_replica

EVERYONE = (acl.Grant(acl.ANY_USER, acl.ALL),)


def submit(kind, **arguments):
    chosen = kind_named(kind)
    return lifecycle.submit(chosen, chosen.parse(arguments))


def finish(job):
    lifecycle.execute(lifecycle.claim(job.pk))
    job.refresh_from_db()
    return job


def run_job(kind, **arguments):
    return finish(submit(kind, **arguments))


def succeed(kind, **arguments):
    job = run_job(kind, **arguments)
    assert job.state == "succeeded", job.error
    return job.result


def log_of(job):
    return "\n".join(job.log.values_list("message", flat=True))


class Servers:
    def __init__(self, folder):
        self.folder = folder
        self.running = {}
        self._credentials = {}
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()

    def found(self, count=1):
        """Starts that many servers, and gives the root volume on all of them."""
        rows = [Server(name=f"server-{n}", addresses=["127.0.0.1:0"]) for n in range(1, count + 1)]
        for row in rows:
            self._credentials[row.name] = enrol(row)
            self.start(row.name)
        create_vsg("all", rows)
        return self.volume("root")

    def volume(self, name, **fields):
        volume = create_volume(name, Vsg.objects.get(), EVERYONE, **fields)
        eventually(lambda: list(survey(volume).values()) == ["serving"] * len(self.running))
        return volume

    def start(self, name):
        row = Server.objects.get(name=name)

        async def start():
            (self.folder / name).mkdir(parents=True, exist_ok=True)
            vice = Vice(name, Host.real(self.folder / name), TlsNetwork(self._credentials[name]))
            await vice.start(row.addresses[0])
            return vice

        self.running[name] = self._run(start())
        row.addresses = [self.running[name].address]
        row.save()

    def stop(self, name):
        self._run(self.running.pop(name).stop())

    def wipe(self, name):
        self.stop(name)
        shutil.rmtree(self.folder / name)

    def close(self):
        for name in list(self.running):
            self.stop(name)
        self._run(self._loop.shutdown_default_executor())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()


class Files:
    """Changes a volume by paths, as a laptop would by records."""

    def __init__(self, replica):
        self.replica = replica

    def get(self, path):
        obj = self.replica.listing(ROOT)[0]
        for name in path.split(b"/") if path else ():
            obj = obj and self.replica.listing(obj.fid)[1].get(name)
        return obj

    def place(self, path):
        parent, _, name = path.rpartition(b"/")
        if self.get(parent) is None:
            self.make(parent, Kind.DIRECTORY, 0o750)
        return Place(self.get(parent).fid, name)

    def seen(self, path):
        return Seen.of(self.get(path), self.place(path) if path else TOP)

    def content(self, data):
        uploader = Uploader(self.replica)
        content = uploader.add(io.BytesIO(data))
        uploader.flush()
        return content

    def make(self, path, kind, mode=0o644, **fields):
        self._send(Create, self.place(path), self.replica.writer.fid(), kind, mode, **fields)

    def write(self, path, data, seen=None):
        if seen or self.get(path):
            self._send(Store, seen or self.seen(path), self.content(data), time.time_ns())
        else:
            self.make(path, Kind.FILE, content=self.content(data))

    def read(self, path):
        return open_upload(self.replica, self.get(path).content).read()

    def link(self, path, to):
        self._send(Link, self.seen(path), self.place(to))

    def remove(self, path):
        self._send(Remove, self.seen(path))

    def change(self, path, **attributes):
        self._send(SetAttributes, self.seen(path), **attributes)

    def grant(self, path, *grants):
        self._send(SetAcl, self.seen(path), grants)

    def clash(self, path):
        """Leaves a file in conflict between b"ours" and b"theirs"."""
        self.write(path, b"base")
        stale = self.seen(path)
        self.write(path, b"ours")
        self.write(path, b"theirs", stale)

    def picture(self, top=b""):
        """All that a restore must bring back, by path. Content is named by its hash."""
        found, first_names = {}, {}
        waiting = [(b"", self.get(top))]
        while waiting:
            path, o = waiting.pop()
            same_as = first_names.setdefault(o.fid, path)
            attributes = o.mode, o.uid, o.gid, o.mtime_ns, sorted(o.xattrs)
            found[path] = (o.kind, o.content, o.target, o.rdev, same_as, *attributes, o.acl)
            if o.kind is Kind.DIRECTORY:
                children = sorted(self.replica.listing(o.fid)[1].items())
                waiting += [(path + b"/" + name, child) for name, child in children]
        return found

    def _send(self, kind, *arguments, **fields):
        self.replica.send([kind(*self.replica.next_change(), *arguments, **fields)])


@contextmanager
def files_of(volume):
    if isinstance(volume, str):
        volume = Volume.objects.get(name=volume)
    with open_replica(volume, "user-1") as replica:
        yield Files(replica)
