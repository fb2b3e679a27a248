"""An authority and real sockets, on each event loop that rpc2 supports."""

import asyncio
import contextlib
import functools

import uvloop

from rpc2 import Credentials, TlsNetwork, certificates
from tests.rpc2.rig import SERVER, Handlers


class Authority:
    def __init__(self, name="codetta"):
        self.certificate_pem, self.key_pem = certificates.new_authority(name)

    def issue(self, request_pem, identity, lifetime_s=3600):
        return certificates.issue(
            self.certificate_pem, self.key_pem, request_pem, identity, lifetime_s
        )

    def credentials(self, identity, lifetime_s=3600):
        key_pem = certificates.new_key()
        certificate_pem = self.issue(certificates.signing_request(key_pem), identity, lifetime_s)
        return Credentials(self.certificate_pem, certificate_pem, key_pem)


def on_real_loops(test):
    async def guarded(*args, **kwargs):
        escaped = []
        asyncio.get_running_loop().set_exception_handler(lambda _, cause: escaped.append(cause))
        async with asyncio.timeout(60):
            await test(*args, **kwargs)
        assert escaped == []

    @functools.wraps(test)
    def run(*args, **kwargs):
        uvloop.run(guarded(*args, **kwargs))
        asyncio.run(guarded(*args, **kwargs))

    return run


class Server(Handlers):
    def __init__(self, identity):
        super().__init__()
        self.authority = Authority()
        self.network = TlsNetwork(self.authority.credentials(identity))
        self.accepted = []
        self.address = ""

    async def dial(self, credentials, address=None, source_address=None):
        network = TlsNetwork(credentials, source_address)
        return await network.dial(address or self.address, Handlers().service, SERVER.name)


@contextlib.asynccontextmanager
async def serving(identity=SERVER):
    server = Server(identity)
    listener = await server.network.listen("127.0.0.1:0", server.service, server.accepted.append)
    server.address = listener.address
    try:
        yield server
    finally:
        listener.close()
        for connection in server.accepted:
            connection.close()
        await asyncio.sleep(0.02)  # lets the other ends see it, and close their sockets
