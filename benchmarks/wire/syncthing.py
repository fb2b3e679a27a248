"""Two Syncthings that know only each other. Their API is on Unix sockets, so it is not counted."""

import json
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from benchmarks.wire.tools import AFTERMATH_S, Tool, compare, two_folders
from tests.demo.harness import eventually

_KEY = "benchmark"
_PATIENCE_S = 1800
_OPTIONS = {
    "globalAnnounceEnabled": "false",
    "localAnnounceEnabled": "false",
    "relaysEnabled": "false",
    "natEnabled": "false",
    "stunKeepaliveStartS": "0",
    "autoUpgradeIntervalH": "0",
    "urAccepted": "-1",
    "crashReportingEnabled": "false",
    "startBrowser": "false",
    "reconnectionIntervalS": "5",
}


class _Node:
    def __init__(self, folder: Path, port: int) -> None:
        self._folder = folder
        self._home = folder.with_suffix(".state")
        self.address = f"tcp://127.0.0.1:{port}"
        command = ["syncthing", "generate", f"--home={self._home}", "--no-default-folder"]
        subprocess.run([*command, "--skip-port-probing"], check=True, capture_output=True)
        self._config = ElementTree.parse(self._home / "config.xml")
        self.id = self._element("device").attrib["id"]

    @contextmanager
    def running(self, peer: "_Node") -> Iterator[None]:
        self._configure(peer)
        command = ["syncthing", "serve", f"--home={self._home}", "--no-browser", "--no-restart"]
        environment = os.environ | {"STNOUPGRADE": "1", "STMONITORED": "1"}
        with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as process:
            try:
                eventually((self._home / "api").exists)
                yield
            finally:
                process.terminate()

    def api(self, method: str, path: str) -> Any:
        with closing(HTTPConnection("localhost")) as connection:
            connection.sock = socket.socket(socket.AF_UNIX)
            connection.sock.connect(str(self._home / "api"))
            connection.request(method, f"/rest/{path}", headers={"X-API-Key": _KEY})
            response = connection.getresponse()
            body = response.read()
        assert response.status == 200, body
        return json.loads(body or "null")

    def is_connected_to(self, peer: "_Node") -> bool:
        return bool(self.api("GET", "system/connections")["connections"][peer.id]["connected"])

    def _configure(self, peer: "_Node") -> None:
        for name, value in (_OPTIONS | {"listenAddress": self.address}).items():
            self._element(f"options/{name}").text = value
        self._element("gui/address").text = str(self._home / "api")
        self._element("gui/apikey").text = _KEY
        root = self._config.getroot()
        device = ElementTree.SubElement(root, "device", id=peer.id, compression="always")
        ElementTree.SubElement(device, "address").text = peer.address
        attributes = {"id": "f", "path": str(self._folder), "fsWatcherEnabled": "false"}
        folder = ElementTree.SubElement(root, "folder", attributes)
        ElementTree.SubElement(folder, "disableFsync").text = "true"
        for node in self, peer:
            ElementTree.SubElement(folder, "device", id=node.id)
        self._config.write(self._home / "config.xml")

    def _element(self, path: str) -> ElementTree.Element:
        element = self._config.find(path)
        assert element is not None, f"this Syncthing has no setting {path}"
        return element


@contextmanager
def syncthing() -> Iterator[Tool]:
    with two_folders("syncthing") as (namespace, source, target), ExitStack() as stack:
        near, far = _Node(source, 22001), _Node(target, 22002)
        stack.enter_context(near.running(far))
        stack.enter_context(far.running(near))

        def is_done() -> bool:
            time.sleep(0.5)
            sequence = near.api("GET", "db/status?folder=f")["sequence"]
            theirs = far.api("GET", "db/status?folder=f")
            seen = near.api("GET", f"db/completion?folder=f&device={far.id}")
            is_idle = theirs["state"] == "idle" and not theirs["needTotalItems"]
            return is_idle and bool(sequence) and not seen["needItems"] + seen["needDeletes"]

        def sync() -> None:
            near.api("POST", "db/scan?folder=f")
            eventually(is_done, _PATIENCE_S)
            time.sleep(AFTERMATH_S)

        def disconnect() -> None:
            near.api("POST", f"system/pause?device={far.id}")
            eventually(lambda: not far.is_connected_to(near))

        def reconnect() -> None:
            near.api("POST", f"system/resume?device={far.id}")
            eventually(lambda: near.is_connected_to(far))
            time.sleep(AFTERMATH_S)

        eventually(lambda: near.is_connected_to(far))
        time.sleep(AFTERMATH_S)
        traffic = namespace.traffic
        yield Tool(source, traffic, sync, reconnect, lambda: compare(source, target), disconnect)
