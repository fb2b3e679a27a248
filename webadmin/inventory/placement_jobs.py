"""The jobs that change replicas. One runs at a time, as each judges what the others would alter."""

import msgspec
from django.core.exceptions import ValidationError

from webadmin.core.names import row_named
from webadmin.inventory import placement
from webadmin.inventory.changes import check_members
from webadmin.inventory.models import Server, Volume, Vsg
from webadmin.inventory.turns import Turns
from webadmin.jobs.kinds import job_kind
from webadmin.jobs.run import Run

TURNS = Turns(("replicas", "move", "drain"))


class Members(msgspec.Struct):
    vsg: str
    servers: list[str]
    """The preferred one first."""
    accept_loss: bool = False
    """Of changes that only a server out of reach has."""


class Move(msgspec.Struct):
    volume: str
    vsg: str
    accept_loss: bool = False


class Drain(msgspec.Struct):
    server: str
    replacement: str = ""
    accept_loss: bool = False


def _check_members(arguments: Members) -> None:
    TURNS.require_free()
    vsg, after = row_named(Vsg.objects.all(), arguments.vsg), _servers(arguments.servers)
    check_members(after)
    placement.check(vsg.volumes.all(), vsg.members, after, arguments.accept_loss)


@job_kind("replicas", Members, title="Change the replicas of {vsg}", validate=_check_members)
def replicas(run: Run, arguments: Members) -> None:
    TURNS.take(run)
    vsg = row_named(Vsg.objects.all(), arguments.vsg)
    _change(run, vsg, _servers(arguments.servers), arguments.accept_loss)


def _check_move(arguments: Move) -> None:
    TURNS.require_free()
    volume = row_named(Volume.objects.all(), arguments.volume)
    target = row_named(Vsg.objects.all(), arguments.vsg)
    if volume.vsg == target and not volume.moving_to:
        raise ValidationError(f"{volume} is in {target} already.")
    row = Volume.objects.filter(pk=volume.pk)
    placement.check(row, volume.vsg.members, target.members, arguments.accept_loss)


@job_kind("move", Move, title="Move {volume} to {vsg}", validate=_check_move)
def move(run: Run, arguments: Move) -> None:
    TURNS.take(run)
    volume = row_named(Volume.objects.all(), arguments.volume)
    placement.move(run, volume, row_named(Vsg.objects.all(), arguments.vsg), arguments.accept_loss)


def _check_drain(arguments: Drain) -> None:
    TURNS.require_free()
    for vsg, after in _drained(arguments):
        placement.check(vsg.volumes.all(), vsg.members, after, arguments.accept_loss)


@job_kind("drain", Drain, title="Drain {server}", validate=_check_drain)
def drain(run: Run, arguments: Drain) -> None:
    TURNS.take(run)
    for vsg, after in _drained(arguments):
        _change(run, vsg, after, arguments.accept_loss)
    run.log(f"{arguments.server} is in no VSG. It can be removed once it has let its copies go.")


def _drained(arguments: Drain) -> list[tuple[Vsg, list[Server]]]:
    """Each of the server's VSGs, with the members that it is to have."""
    (server,) = _servers([arguments.server])
    heirs = _servers([arguments.replacement] if arguments.replacement else [])
    if server in heirs:
        raise ValidationError(f"{server} cannot replace itself.")
    changes = []
    for vsg in server.vsgs.prefetch_related("seats__server"):
        after = list(dict.fromkeys([member for member in vsg.members if member != server] + heirs))
        if not after:
            raise ValidationError(f"{server} is the only server of {vsg}: choose a replacement.")
        changes.append((vsg, after))
    return changes


def _change(run: Run, vsg: Vsg, after: list[Server], accepts_loss: bool) -> None:
    """A later attempt must not take the servers that an earlier one added for filled."""
    origins = run.checkpoint(dict[str, list[str]]) or {}
    members = vsg.members
    names = origins.setdefault(vsg.name, [server.name for server in members])
    run.save_checkpoint(origins)
    before = [server for server in members if server.name in names or server not in after]
    placement.change_members(run, vsg, before or members, after, accepts_loss)


def _servers(names: list[str]) -> list[Server]:
    return [row_named(Server.objects.all(), name) for name in names]
