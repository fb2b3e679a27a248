"""The three kinds of member. Each `start` returns once the member is ready for use."""

import asyncio
import dataclasses
import http.client
from contextlib import closing
from pathlib import Path

import msgspec

from cluster import enrolment
from cluster.commands import Failure
from rpc2 import split_address
from webadmin.demo import mounts
from webadmin.demo.plan import ADMIN, Handover, Plan, log_of, mount_of, state_of
from webadmin.demo.process import READY_TIMEOUT_S, Program


class _ServerState(msgspec.Struct):
    name: str
    state: str
    is_configured: bool


class _ServerList(msgspec.Struct):
    items: list[_ServerState]


class Admin:
    name = ADMIN

    def __init__(self, folder: Path, plan: Plan) -> None:
        prefix = ["webadmin.demo.admin", str(folder)]
        self.program = Program(ADMIN, prefix, plan.ip(ADMIN), log_of(folder, ADMIN))
        self.api_token = ""
        self._plan = plan

    async def seed(self) -> dict[str, str]:
        """Starts it for the first time in this run, and returns the enrolment tokens."""
        await self.program.launch("--seed", pipes_output=True)
        handover = msgspec.json.decode(await self.program.first_line(), type=Handover)
        self.api_token = handover.api_token
        return handover.enrolment_tokens

    async def start(self) -> None:
        # The parts of an admin that was killed take a moment to give up its port.
        for _ in range(100):
            if not await _accepts(f"127.0.0.1:{self._plan.port}"):
                break
            await asyncio.sleep(0.1)
        await self.program.launch()
        await self.program.until(self._is_alive)

    async def stop(self) -> None:
        await self.program.stop()

    async def configure_servers(self) -> None:
        await self.poll()
        await self.program.until(self._are_configured)

    async def poll(self) -> None:
        await self._request("POST", "/api/v1/poll")

    async def _is_alive(self) -> bool:
        return await self._request("GET", "/healthz") is not None

    async def _are_configured(self) -> bool:
        if (body := await self._request("GET", "/api/v1/servers")) is None:
            return False
        servers = msgspec.json.decode(body, type=_ServerList).items
        ours = (server for server in servers if server.name in self._plan.servers)
        return all(server.is_configured or server.state == "revoked" for server in ours)

    async def _request(self, method: str, path: str) -> bytes | None:
        def exchange() -> bytes | None:
            with closing(http.client.HTTPConnection("127.0.0.1", self._plan.port, 30)) as admin:
                try:
                    admin.request(method, path, None, {"Authorization": f"Bearer {self.api_token}"})
                    response = admin.getresponse()
                    return response.read() if response.status < 300 else None
                except (OSError, http.client.HTTPException):
                    return None

        return await asyncio.to_thread(exchange)


class Server:
    def __init__(self, name: str, folder: Path, plan: Plan) -> None:
        self.name = name
        self.state = state_of(folder, name)
        prefix = ["cluster.server", "--state", str(self.state)]
        self.program = Program(name, prefix, plan.ip(name), log_of(folder, name))
        self._plan = plan

    async def enrol(self, token: str | None) -> None:
        await _enrol(self.program, self.state, token, self._plan, self._plan.listen(self.name))

    async def start(self) -> None:
        await self.program.launch("serve")
        await self.program.until(lambda: _accepts(self._plan.listen(self.name)))

    async def stop(self) -> None:
        await self.program.stop()


class Laptop:
    def __init__(self, name: str, folder: Path, plan: Plan) -> None:
        self.name = name
        self.state = state_of(folder, name)
        self.mount = mount_of(folder, name)
        prefix = ["venus_agent", "--state", str(self.state)]
        self.program = Program(name, prefix, plan.ip(name), log_of(folder, name))
        self._plan = plan

    async def enrol(self, token: str | None) -> None:
        await _enrol(self.program, self.state, token, self._plan, "")

    async def start(self) -> None:
        """Needs no server, so that a laptop can be started offline."""
        mounts.unmount(self.mount)
        flags = ["--shared"] if self._plan.is_shared else []
        await self.program.launch("mount", str(self.mount), "--foreground", *flags)
        await self.program.until(self._is_serving)

    async def sync(self) -> None:
        await self.program.run("sync", "--timeout", str(READY_TIMEOUT_S))

    async def stop(self) -> None:
        await self.program.stop()
        mounts.unmount(self.mount)

    async def _is_serving(self) -> bool:
        if not mounts.is_mounted(self.mount):
            return False
        try:
            await self.program.run("status", "--json")
        except Failure:
            return False
        return True


async def _enrol(program: Program, state: Path, token: str | None, plan: Plan, listen: str) -> None:
    if token:
        await program.run("join", token)
        return
    # It joined in an earlier run, whose --port and --direct may have been different.
    try:
        old = enrolment.load(state)
        if (new := dataclasses.replace(old, admin_url=plan.admin_url, listen=listen)) != old:
            enrolment.store(state, new)
    except enrolment.EnrolmentError as error:
        raise Failure(str(error)) from None


async def _accepts(address: str) -> bool:
    try:
        _, writer = await asyncio.open_connection(*split_address(address))
    except OSError:
        return False
    writer.close()
    return True
