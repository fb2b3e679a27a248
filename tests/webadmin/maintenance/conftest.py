import pytest

from tests.webadmin.maintenance.rig import Servers


@pytest.fixture
def servers(queue, tmp_path, settings):
    settings.STATE_FOLDER = tmp_path
    servers = Servers(tmp_path / "servers")
    yield servers
    servers.close()
