"""The tree that benchmarks work on: the installed Django package, without `__pycache__`."""

import importlib.util
import subprocess
from pathlib import Path

TOP = "django"


def make_tar(folder: Path) -> Path:
    spec = importlib.util.find_spec(TOP)
    assert spec and spec.origin, "run `make install` first"
    archive = folder / "tree.tar"
    packages = Path(spec.origin).parents[1]
    command = ["tar", "-C", packages, "--exclude", "__pycache__", "-cf", archive, TOP]
    subprocess.run(command, check=True)
    return archive
