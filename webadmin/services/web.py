"""The pages and the API, under gunicorn."""

import os
import socket
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from django.conf import settings
from django.urls import get_resolver
from gunicorn.app.base import BaseApplication

from cluster.commands import Failure
from cluster.enrolment.tokens import is_loopback
from rpc2 import join_address, split_address

_THREADS = 8
_BEHIND_PROXY = "127.0.0.1:8000"


@dataclass(frozen=True)
class WebOptions:
    listen: str | None = None
    certificate: Path | None = None
    key: Path | None = None
    processes: int = 1


class Web(BaseApplication):
    """Takes its port when it is made, so that a busy one is reported before anything starts."""

    def __init__(self, options: WebOptions) -> None:
        self._options = options
        self._listener = _listen(options)
        get_resolver().check()  # imports every view now, once for all processes
        super().__init__()

    def load_config(self) -> None:
        options = self._options
        chosen: dict[str, Any] = {
            "bind": f"fd://{self._listener.fileno()}",
            "workers": options.processes,
            "worker_class": "gthread",
            "threads": _THREADS,
            "graceful_timeout": 3,
            "loglevel": "warning",
            "control_socket_disable": True,
            "post_worker_init": _start_watchdog,
            "certfile": options.certificate and str(options.certificate),
            "keyfile": options.key and str(options.key),
        }
        for name in chosen.keys() & self.cfg.settings.keys():
            self.cfg.set(name, chosen[name])

    def load(self) -> object:
        from webadmin.wsgi import application

        return application

    def serve(self) -> None:
        self._listener.detach()  # gunicorn closes it
        self.run()

    def release_port(self) -> None:
        """For the processes that do not serve it."""
        self._listener.close()


def _start_watchdog(worker: object) -> None:
    from webadmin.alerts import watchdog

    watchdog.start()


def _listen(options: WebOptions) -> socket.socket:
    address = options.listen or _usual_address(options)
    try:
        host, port = split_address(address)
    except ValueError as error:
        raise Failure(str(error)) from None
    if options.certificate:
        _check_certificate(options.certificate, options.key)
    elif not is_loopback(host):
        raise Failure(
            f"plain HTTP is allowed on loopback only, not on {address}: give --certificate and "
            "--key, or listen on 127.0.0.1 behind a proxy"
        )
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        cause = (
            os.strerror(error.errno).lower() if error.errno and error.errno > 0 else "unknown host"
        )
        raise Failure(
            f"cannot listen on {address}: {cause}; choose another with --listen"
        ) from None


def _usual_address(options: WebOptions) -> str:
    url = urlsplit(settings.ADMIN_URL)
    host = url.hostname or ""
    if url.scheme == "http":
        return join_address(host, url.port or 80)
    if not options.certificate:
        return _BEHIND_PROXY
    return join_address(host if is_loopback(host) else "0.0.0.0", url.port or 443)


def _check_certificate(certificate: Path, key: Path | None) -> None:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, lambda: "")
    except OSError:
        message = f"{certificate} and {key} are not a certificate and its unencrypted key, in PEM"
        raise Failure(message) from None
