"""What stands around the control plane in its tests."""

import asyncio
import json
import threading

import msgspec

from cluster.protocol.control import CONFIGURE, STATUS, ReplicaState, ReplicaStatus, ServerStatus
from rpc2 import Credentials, Identity, Refused, Role, Service, TlsNetwork, certificates
from webadmin.authority.issuing import certify
from webadmin.authority.models import Authority
from webadmin.inventory.models import Device, Server
from webadmin.jobs.broker import Lane, app

GB = 1 << 30


class Queue:
    def take(self):
        """Removes the waiting messages, and returns each as (task, arguments)."""
        taken = []
        with app.connection_for_read() as connection:
            for lane in Lane:
                while message := connection.default_channel.basic_get(lane.value, no_ack=True):
                    taken.append((message.headers["task"], message.decode()[0]))
        return taken

    def work(self):
        while messages := self.take():
            for task, arguments in messages:
                app.tasks[task](*arguments)


class Api:
    def __init__(self, client):
        self.client = client

    def __call__(self, route, body=None, status=None):
        """Takes "METHOD path". Gives the JSON, having checked for `status` or else for success."""
        method, path = route.split(" ", 1)
        payload = "" if body is None else json.dumps(body)
        response = self.client.generic(method, f"/api/v1/{path}", payload, "application/json")
        is_as_expected = response.status_code == status if status else response.status_code < 300
        assert is_as_expected, f"{route} gave {response.status_code}: {response.content}"
        return response.json() if response.content else None

    def refusal(self, route, body=None, status=422):
        return str(self(route, body, status)["detail"])

    def items(self, path):
        return self(f"GET {path}")["items"]


def enrol(member):
    """Gives a server or a device its certificate, and returns the credentials."""
    key_pem = certificates.new_key()
    if isinstance(member, Device):
        identity = Identity(Role.DEVICE, member.name, member.user.username)
    else:
        identity = Identity(Role.SERVER, member.name)
    issued = certify(certificates.signing_request(key_pem), identity)
    member.certificate = issued.certificate
    member.save()
    return Credentials(Authority.objects.get().certificate_pem.encode(), issued.pem, key_pem)


def replica(volume, digest="d1", vector=(("server-1", 3),), used_bytes=1000, conflicts=0):
    return ReplicaStatus(
        volume.pk, ReplicaState.SERVING, digest, vector, used_bytes, used_bytes, conflicts, 0
    )


class StandIn:
    """Answers the control plane's calls. The demo's tests use real servers."""

    def __init__(self, name):
        self.status = ServerStatus(name, "0.1.0", 0, 100 * GB, 60 * GB, (), (), ())
        self.configuration = None
        self.refusal = None
        self.callers = []
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        self.row = Server(name=name, addresses=[])
        self._network = TlsNetwork(enrol(self.row))
        self._listen()

    def report(self, **changes):
        self.status = msgspec.structs.replace(self.status, **changes)

    def _listen(self):
        service = Service()
        service.add(STATUS, self._status)
        service.add(CONFIGURE, self._configure)
        self._listener = self._run(self._network.listen("127.0.0.1:0", service, lambda _: None))
        self._is_stopped = False
        self.row.addresses = [self._listener.address]
        Server.objects.filter(pk=self.row.pk).update(addresses=self.row.addresses)

    def stop(self):
        """It keeps its port, lest another test take it, and hangs up on every call."""
        self._is_stopped = True

    def resume(self):
        self._is_stopped = False

    def close(self):
        self._loop.call_soon_threadsafe(self._listener.close)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _pick_up(self, call):
        self.callers.append(call.peer)
        if self._is_stopped:
            call.connection.close("it is shutting down")
            await asyncio.Event().wait()

    async def _status(self, call, request):
        await self._pick_up(call)
        return self.status

    async def _configure(self, call, configuration):
        await self._pick_up(call)
        if self.refusal:
            raise Refused("invalid", self.refusal)
        if configuration.number > self.status.configuration_number:
            self.configuration = configuration
            self.report(configuration_number=configuration.number)
        return self.status.configuration_number
