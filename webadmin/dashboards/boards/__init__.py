"""Each module reads one dashboard's content, in a number of queries that no data changes."""

from webadmin.core.access import Audience
from webadmin.dashboards.boards import bandwidth, cache, conflicts, fleet, reintegration, servers
from webadmin.dashboards.content import Board

FIRST_BOARD = "fleet"
BOARDS = {
    "fleet": Board("Fleet", fleet.read),
    "bandwidth": Board("Bandwidth", bandwidth.read),
    "reintegration": Board("Reintegration", reintegration.read),
    "conflicts": Board("Conflicts", conflicts.read),
    "cache": Board("Cache", cache.read),
    "servers": Board("Servers", servers.read, Audience.VIEWER),
}
