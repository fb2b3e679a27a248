"""One run of the demo, from the first process to the last unmount."""

import asyncio
import os
import signal
import socket
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import assert_never

import msgspec

from cluster.commands import Failure
from webadmin.demo import orders
from webadmin.demo.ensemble import Ensemble
from webadmin.demo.links import Links
from webadmin.demo.orders import Heal, Order, Outcome, Partition, SetLink, Start, Stop
from webadmin.demo.plan import Plan

_ORDERS: msgspec.json.Decoder[Order] = msgspec.json.Decoder(Order)


class Conductor:
    def __init__(self, folder: Path, plan: Plan) -> None:
        self._folder = folder
        self._ensemble = Ensemble(folder, plan)
        self._links = Links(plan)
        self._answering: set[asyncio.Task[None]] = set()

    async def run(self, on_ready: Callable[[Ensemble], None]) -> None:
        """Returns after a signal, with everything stopped."""
        playing = asyncio.create_task(self._play(on_ready))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, playing.cancel)
        try:
            with suppress(asyncio.CancelledError):
                await playing
        finally:
            for task in self._answering:
                task.cancel()
            await asyncio.gather(*self._answering, return_exceptions=True)
            (self._folder / orders.SOCKET_NAME).unlink(missing_ok=True)
            await self._ensemble.stop_all()
            self._links.close()

    async def _play(self, on_ready: Callable[[Ensemble], None]) -> None:
        await self._links.open()
        await self._ensemble.start_all()
        with closing(await asyncio.start_unix_server(self._accept, sock=self._bind())):
            self._ensemble.write_summary()
            on_ready(self._ensemble)
            await asyncio.Event().wait()

    def _bind(self) -> socket.socket:
        (self._folder / orders.SOCKET_NAME).unlink(missing_ok=True)
        listener = socket.socket(socket.AF_UNIX)
        with orders.socket_path(self._folder) as path:
            listener.bind(path)
            os.chmod(path, 0o600)
        return listener

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(self._answer(reader, writer))
        self._answering.add(task)
        task.add_done_callback(self._answering.discard)

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(ConnectionError):
            try:
                outcome = Outcome(True, await self._obey(_ORDERS.decode(await reader.readline())))
            except Failure as failure:
                outcome = Outcome(False, failure.message)
            except (msgspec.DecodeError, ValueError) as error:
                outcome = Outcome(False, f"the demo did not understand that: {error}")
            writer.write(msgspec.json.encode(outcome) + b"\n")
            await writer.drain()

    async def _obey(self, order: Order) -> str:
        match order:
            case SetLink():
                return self._links.set(order.name, order.setting, order.delay_ms)
            case Partition():
                return self._links.partition(order.groups)
            case Heal():
                return self._links.heal()
            case Stop():
                return await self._ensemble.stop(order.name)
            case Start():
                return await self._ensemble.start(order.name)
            case _:
                assert_never(order)
