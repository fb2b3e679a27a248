import asyncio
import contextlib
import errno
import ssl
import time
from dataclasses import replace

import pytest

from rpc2 import Identity, LinkDown, Role, Service, TlsNetwork, split_address
from rpc2.certificates import new_key
from rpc2.limits import MIB
from tests.rpc2.rig import ECHO, LAPTOP, SERVER, closing, download, upload
from tests.rpc2.sockets import Authority, on_real_loops, serving


@on_real_loops
async def test_calls_and_streams_cross_real_tls():
    async with serving() as server:
        connection = await server.dial(server.authority.credentials(LAPTOP))
        transfers = asyncio.gather(upload(connection, 20, MIB), download(connection, 20, MIB))
        assert await transfers == [20 * MIB, 20 * MIB]
        assert await server.accepted[0].call(ECHO, b"back") == b"back"
        assert replace(server.accepted[0].peer, serial=0, expires_s=0) == LAPTOP


@on_real_loops
async def test_the_handshake_and_a_first_call_take_under_2000_bytes():
    async with serving() as server:
        connection = await server.dial(server.authority.credentials(LAPTOP))
        await connection.call(ECHO, b"")
        assert connection.bytes_sent + connection.bytes_received < 2000


@on_real_loops
async def test_an_expired_certificate_connects_and_shows_its_expiry():
    async with serving() as server:
        connection = await server.dial(server.authority.credentials(LAPTOP, lifetime_s=-86400))
        await connection.call(ECHO, b"")
        assert server.accepted[0].peer.expires_s < time.time()


@on_real_loops
async def test_a_server_of_another_authority_is_refused():
    async with serving() as server:
        with pytest.raises(LinkDown, match="not from this cluster's authority"):
            await server.dial(Authority().credentials(LAPTOP))


@pytest.mark.parametrize("authority_name", ["codetta", "another"])
@on_real_loops
async def test_a_laptop_of_another_authority_is_refused_and_told_why(authority_name):
    async with serving() as server:
        foreign = Authority(authority_name).credentials(LAPTOP)
        trusting = replace(foreign, authority_pem=server.authority.certificate_pem)
        connection = await server.dial(trusting)
        with pytest.raises(LinkDown, match="rejected our certificate"):
            await connection.call(ECHO, b"")
        assert (server.accepted, server.echoed) == ([], [])


@pytest.mark.parametrize(
    "listener", [Identity(Role.SERVER, "server-2"), Identity(Role.DEVICE, "server-1", "user-1")]
)
@on_real_loops
async def test_only_the_expected_server_is_accepted(listener):
    async with serving(listener) as server:
        with pytest.raises(LinkDown, match=f"server-1, but {listener.role} {listener.name}"):
            await server.dial(server.authority.credentials(LAPTOP))


@on_real_loops
async def test_strangers_are_turned_away_and_harm_nothing():
    anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    anonymous.check_hostname, anonymous.verify_mode = False, ssl.CERT_NONE
    async with serving() as server:
        for context in (None, anonymous):
            reader, writer = await asyncio.open_connection(
                *split_address(server.address), ssl=context
            )
            writer.write(b"GET / HTTP/1.1\r\n\r\n")
            with contextlib.suppress(OSError):
                await reader.read()
            writer.close()
        assert server.accepted == []
        connection = await server.dial(server.authority.credentials(LAPTOP))
        assert await connection.call(ECHO, b"x") == b"x"


@on_real_loops
async def test_renewed_credentials_serve_the_next_connection():
    async with serving() as server:
        server.network.credentials = server.authority.credentials(replace(SERVER, serial=77))
        assert (await server.dial(server.authority.credentials(LAPTOP))).peer.serial == 77


@on_real_loops
async def test_the_reason_for_closing_crosses_the_socket():
    async with serving() as server:
        connection = await server.dial(server.authority.credentials(LAPTOP))
        await connection.ping()
        server.accepted[0].close("this device is revoked")
        await closing(connection)
        assert connection.close_reason.endswith("this device is revoked")


@on_real_loops
async def test_a_busy_port_is_named():
    async with serving() as server:
        with pytest.raises(OSError, match=f"{server.address}: address already in use") as error:
            await server.network.listen(server.address, Service(), print)
        assert error.value.errno == errno.EADDRINUSE


@on_real_loops
async def test_a_closed_port_or_a_malformed_address_is_named():
    async with serving() as server:
        pass
    with pytest.raises(LinkDown, match=f"{server.address}: connection refused"):
        await server.network.dial(server.address, Service())
    for address in ("127.0.0.1", "127.0.0.1:99999", ":1"):
        with pytest.raises(LinkDown, match="host:port"):
            await server.network.dial(address, Service())


def test_a_key_that_does_not_match_its_certificate_is_named():
    with pytest.raises(ValueError, match="not usable"):
        TlsNetwork(replace(Authority().credentials(LAPTOP), key_pem=new_key()))
