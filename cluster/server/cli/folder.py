"""What the commands need of a server's folder."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from cluster.commands import Failure
from cluster.enrolment import EnrolmentError, Membership, load
from cluster.host import Host
from cluster.host.lock import FolderBusy
from cluster.server.charter import Charter
from cluster.server.keeper import load_configuration
from cluster.server.settings import Settings
from cluster.server.storage.folders import DAMAGE, stored_volumes
from cluster.server.storage.replica import Replica
from rpc2 import Role

ADDRESS_FILE = "address"
"""Where the running server listens."""


@contextmanager
def explaining_failures() -> Iterator[None]:
    try:
        yield
    except FolderBusy as error:
        raise Failure(f"{error}: stop that one first") from error
    except (EnrolmentError, *DAMAGE) as error:
        raise Failure(str(error)) from error
    except OSError as error:
        raise Failure(
            ": ".join(filter(None, (error.filename, error.strerror))) or str(error)
        ) from error


def membership_in(folder: Path) -> Membership:
    membership = load(folder)
    if membership.identity.role is not Role.SERVER:
        raise Failure(f"{folder} belongs to a laptop: give a server's folder with --state")
    return membership


def stopped_replicas(server: str, host: Host) -> Iterator[tuple[Charter, Replica]]:
    """Each is open until the next is asked for. The folder must be locked."""
    configuration = load_configuration(host.disk)
    if configuration is None:
        return
    stored = stored_volumes(host.disk)
    for volume in configuration.volumes:
        if volume.location.id in stored:
            # A failed sync is raised as well as reported, and raising is enough here.
            replica = Replica(server, volume.location.id, host, Settings(), lambda error: None)
            with closing(replica):
                yield Charter(server, volume, configuration.number), replica
