"""Every benchmark, one after the other. Needs root, and the peers from Debian's packages."""

import importlib
import shutil
import sys

from benchmarks.report import Row, main

MODULES = ("mount", "wire.__main__", "papers.__main__", "scale.__main__", "pages", "transactions")
PACKAGES = {
    "sshfs": "sshfs",
    "rclone": "rclone",
    "rsync": "rsync",
    "unison": "unison",
    "syncthing": "syncthing",
    "nft": "nftables",
    "tc": "iproute2",
    "sshd": "openssh-server",
}


def run() -> list[Row]:
    if absent := [package for program, package in PACKAGES.items() if not shutil.which(program)]:
        sys.exit(f"the benchmarks need: apt-get install {' '.join(absent)}")
    modules = (importlib.import_module(f"benchmarks.{name}") for name in MODULES)
    return [row for module in modules for row in module.run()]


if __name__ == "__main__":
    main(run)
