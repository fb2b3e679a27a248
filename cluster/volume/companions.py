"""A database and its journals belong together: SQLite corrupts one paired with another's."""

from cluster.volume.objects import Place

SUFFIXES = (b"-wal", b"-journal", b"-shm")


def database_of(place: Place) -> Place | None:
    if place.name.endswith(SUFFIXES) and (name := place.name.rpartition(b"-")[0]):
        return Place(place.directory, name)
    return None


def companions_of(place: Place) -> list[Place]:
    return [Place(place.directory, place.name + suffix) for suffix in SUFFIXES]


def journals_of(place: Place) -> list[Place]:
    """The companions that hold data. `-shm` is only an index, which SQLite rebuilds."""
    return companions_of(place)[:2]
