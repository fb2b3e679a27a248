import pytest

from tests.webadmin.maintenance.conftest import servers as servers
from tests.webadmin.maintenance.rig import files_of


@pytest.fixture
def files(servers):
    """The root volume, on one server."""
    with files_of(servers.found()) as files:
        yield files
