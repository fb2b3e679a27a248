"""A tree with everything in it that a backup could get wrong."""

import os
import random

from cluster.volume import acl
from cluster.volume.objects import Kind

ODD_NAMES = [b"caf\xe9", b"two\nlines", b"<script>", b"n" * 255, b"Case", b"case", b"\xff\xfe"]


def noise(size_bytes, seed=1):
    return random.Random(seed).randbytes(size_bytes)


def populate(files, large_bytes=1_500_000):
    files.write(b"docs/report.txt", b"the report\n")
    files.write(b"docs/empty", b"")
    files.write(b"docs/deep/large", noise(large_bytes))
    files.write(b"docs/deep/zeros", bytes(600_000))
    for name in ODD_NAMES:
        files.write(b"odd/" + name, name)
    files.link(b"docs/report.txt", b"odd/second name")
    files.make(b"odd/link", Kind.SYMLINK, 0o777, target=b"../caf\xe9/\n")
    files.make(b"odd/pipe", Kind.FIFO)
    files.make(b"odd/device", Kind.CHARACTER_DEVICE, rdev=os.makedev(1, 3))
    xattrs = ((b"user.a=\xe9%", b"\0\xff"), (b"user.plain", b"text"))
    files.change(b"docs/report.txt", mode=0o4750, uid=7, gid=8, mtime_ns=-1_500_000_001)
    files.change(b"docs/report.txt", xattrs=xattrs)
    files.change(b"docs/deep", mtime_ns=1_234_567_890_123_456_789, xattrs=xattrs)
    files.grant(b"docs", acl.Grant("user-2", acl.WRITE, negative=True))


def stored(folder):
    return {path: path.stat().st_size for path in folder.rglob("*") if path.is_file()}


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def largest_pack(folder):
    return max((folder / "packs").iterdir(), key=lambda path: path.stat().st_size)
