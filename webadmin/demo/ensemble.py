"""All the members together: starting them in order, stopping them, and `demo.json`."""

import asyncio
import re
from collections.abc import Coroutine
from pathlib import Path
from typing import Any

import msgspec

from cluster.commands import Failure
from cluster.enrolment.private_files import write_private
from webadmin.demo.members import Admin, Laptop, Server
from webadmin.demo.plan import ADMIN, Plan, user_of
from webadmin.demo.process import Ended

SUMMARY_NAME = "demo.json"

_CANNOT_MOUNT = re.compile(r"/dev/fuse|fusermount3|cannot mount on")


class Ensemble:
    def __init__(self, folder: Path, plan: Plan) -> None:
        self.admin = Admin(folder, plan)
        self.servers = [Server(name, folder, plan) for name in plan.servers]
        self.laptops = [Laptop(name, folder, plan) for name in plan.laptops]
        self.mount_trouble = ""
        """Why this machine cannot mount, if so. The rest runs all the same."""
        self._folder = folder
        self._plan = plan
        members: list[Admin | Server | Laptop] = [self.admin, *self.servers, *self.laptops]
        self._members = {member.name: member for member in members}
        self._turns = {name: asyncio.Lock() for name in self._members}

    async def start_all(self) -> None:
        tokens = await self.admin.seed()

        async def start_server(server: Server) -> None:
            await server.enrol(tokens.get(server.name))
            await server.start()

        async def start_servers() -> None:
            await _together(*map(start_server, self.servers))
            await self.admin.configure_servers()

        joins = (laptop.enrol(tokens.get(laptop.name)) for laptop in self.laptops)
        await _together(start_servers(), *joins)
        await _together(*map(self._mount, self.laptops))
        await self.admin.poll()

    async def stop_all(self) -> None:
        (self._folder / SUMMARY_NAME).unlink(missing_ok=True)
        await asyncio.gather(self.admin.stop(), *(laptop.stop() for laptop in self.laptops))
        await asyncio.gather(*(server.stop() for server in self.servers))

    async def start(self, name: str) -> str:
        self._plan.require_member(name)
        member = self._members[name]
        async with self._turns[name]:
            if await member.program.is_alive():
                return f"{name} is already running."
            try:
                await member.start()
            except Failure:
                await member.stop()
                raise
            finally:
                self.write_summary()
        return f"{name} is running."

    async def stop(self, name: str) -> str:
        self._plan.require_member(name)
        async with self._turns[name]:
            await self._members[name].stop()
            self.write_summary()
        return f"{name} is stopped."

    def write_summary(self) -> None:
        """A member that was stopped has null for its pid."""
        summary = {
            "admin_url": self._plan.admin_url,
            "admin_user": ADMIN,
            "admin_password": self._plan.admin_password,
            "admin_pid": self.admin.program.pid,
            "api_token": self.admin.api_token,
            "servers": [
                {"name": server.name, "pid": server.program.pid, "state": str(server.state)}
                for server in self.servers
            ],
            "laptops": [
                {
                    "name": laptop.name,
                    "pid": laptop.program.pid,
                    "user": user_of(laptop.name),
                    "state": str(laptop.state),
                    "mount": str(laptop.mount),
                }
                for laptop in self.laptops
            ],
        }
        text = msgspec.json.format(msgspec.json.encode(summary)) + b"\n"
        write_private(self._folder / SUMMARY_NAME, text)

    async def _mount(self, laptop: Laptop) -> None:
        try:
            await laptop.start()
        except Ended as ended:
            if not _CANNOT_MOUNT.search(ended.cause):
                raise
            self.mount_trouble = ended.cause
        else:
            await laptop.sync()


async def _together(*steps: Coroutine[Any, Any, None]) -> None:
    """The first failure cancels the rest."""
    try:
        async with asyncio.TaskGroup() as group:
            for step in steps:
                group.create_task(step)
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
