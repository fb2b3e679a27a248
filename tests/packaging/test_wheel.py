"""What is installed is complete, and works away from the checkout."""

import sys
import zipfile
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import pytest

from tests.demo.harness import Demo, require_fuse, run

CHECKOUT = Path(__file__).parents[2]
PACKAGES = ["cluster", "rpc2", "venus_agent", "webadmin"]


def build_wheel(folder):
    run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=CHECKOUT)
    (wheel,) = folder.glob("*.whl")
    return wheel


def files_in(folder):
    found = (path for path in (CHECKOUT / folder).rglob("*") if "__pycache__" not in path.parts)
    return {str(path.relative_to(CHECKOUT)) for path in found if path.is_file()}


def test_the_wheel_holds_the_packages_their_data_and_the_commands(tmp_path):
    with zipfile.ZipFile(build_wheel(tmp_path)) as wheel:
        names = set(wheel.namelist())
        (entry_points,) = [wheel.read(n).decode() for n in names if n.endswith("entry_points.txt")]
    expected = {name for package in PACKAGES for name in files_in(package)}
    expected |= {f"webadmin/{name}" for name in files_in("fixtures")}
    assert {name for name in names if ".dist-info/" not in name} == expected
    commands = {line.split()[0] for line in entry_points.splitlines() if " = " in line}
    assert commands >= {"codetta", "venus", "vice"}


@pytest.mark.soak
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_when_installed_elsewhere(tmp_path, monkeypatch, source):
    require_fuse()
    # The pip that comes with Python 3.11 takes no git URL without a host.
    repository = CHECKOUT.as_uri().replace("file://", "git+file://localhost")
    url = build_wheel(tmp_path).as_uri() if source == "wheel" else repository
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    programs = tmp_path / "venv/bin"
    run([sys.executable, "-m", "venv", programs.parent])
    install = [programs / "pip", "install", "--no-compile"]

    run([*install, f"codetta @ {url}"])
    for program in "venus", "vice":
        assert "Usage:" in run([programs / program, "--help"]).stdout
    run([programs / "python", "-c", "import venus_agent.daemon, cluster.server.vice"])
    refusal = run([programs / "codetta", "demo", "--dir", "none"], check=False).stderr
    assert "codetta[admin]" in refusal and "Traceback" not in refusal

    run([*install, f"codetta[admin] @ {url}"])
    with Demo(tmp_path / "demo", command=[programs / "codetta"]) as demo:
        (demo.mount("laptop-1") / "f").write_text("installed")
        for laptop in demo.info["laptops"]:
            run([programs / "venus", "--state", laptop["state"], "sync"])
        assert (demo.mount("laptop-2") / "f").read_text() == "installed"
        assert [server["state"] for server in demo.api("servers")["items"]] == ["up"] * 3
        for path in "/login/", "/static/core/codetta.css":
            with closing(HTTPConnection(demo.info["admin_url"].removeprefix("http://"))) as admin:
                admin.request("GET", path)
                assert admin.getresponse().status == 200
    demo.assert_no_tracebacks()
