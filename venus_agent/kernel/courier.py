"""The small process that delivers the invalidations which can block.

The kernel takes a directory's or a page's lock to deliver one, and no signal ends that sleep. The
lock's holder may be a program waiting for Venus. If a thread of Venus slept there when Venus was
killed, it would keep the device open, so the program would never be failed, so the thread would
never wake: Venus could not die, and would hold its state folder for good.

This process has its own clone of the device. When Venus goes, the kernel fails the requests that
Venus had read, and this process fails the rest until its write returns. Its exit then ends the
connection. It runs as a script and imports little, to start fast and stay small.
"""

import errno
import os
import select
import signal
import struct
import sys
import threading
from contextlib import suppress

MAX_BATCH_BYTES = 64 * 1024

_REQUEST_BUFFER_BYTES = 2 * 1024 * 1024
_HEADER = struct.Struct("=IiQ")  # length, code, unique: the start of a message in either direction


def _deliver(device: int, venus: int) -> None:
    with suppress(ConnectionError):
        while batch := memoryview(os.read(venus, MAX_BATCH_BYTES)):
            while batch:
                length = _HEADER.unpack_from(batch)[0]
                with suppress(OSError):  # the kernel has nothing cached there, or is gone
                    os.write(device, batch[:length])
                batch = batch[length:]
            os.write(venus, b"\0")


def _fail_one_request(device: int) -> None:
    with suppress(OSError):
        unique = _HEADER.unpack_from(os.read(device, _REQUEST_BUFFER_BYTES))[2]
        os.write(device, _HEADER.pack(_HEADER.size, -errno.ENOTCONN, unique))


def _wait_for(fd: int, events: int, timeout_ms: int | None = None) -> bool:
    poll = select.poll()
    poll.register(fd, events)
    return bool(poll.poll(timeout_ms))


def main(device: int, venus: int) -> None:
    # A service manager signals every process of a unit, and this one must outlive Venus.
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    delivering = threading.Thread(target=_deliver, args=(device, venus))
    delivering.start()
    _wait_for(venus, select.POLLHUP)
    while delivering.is_alive():
        if _wait_for(device, select.POLLIN, timeout_ms=1):
            _fail_one_request(device)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
