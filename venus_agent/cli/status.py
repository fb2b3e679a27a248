import click

from cluster.commands import (
    echo_json,
    humane_duration,
    humane_rate,
    humane_size,
    json_option,
    plural,
    printable,
)
from venus_agent.cli._tables import echo_table
from venus_agent.control.client import Client
from venus_agent.control.messages.basics import STATUS, ServerStatus, VolumeStatus


@click.command("status", epilog="Example: venus status --json")
@json_option
@click.pass_obj
def command(client: Client, as_json: bool) -> None:
    """Show volumes, servers, unsent work and the cache."""
    status = client.ask(STATUS, None)
    if as_json:
        echo_json(status)
        return
    cache = f"{humane_size(status.cache.used_bytes)} of {humane_size(status.cache.limit_bytes)}"
    click.echo(
        printable(f"{status.device} ({status.user}) at {printable(status.mount)}, cache {cache}")
    )
    click.echo()
    echo_table(
        ("Volume", "State", "Replicas", "Unsent", "Conflicts"), list(map(_volume, status.volumes))
    )
    click.echo()
    echo_table(("Server", "Link", "Round trip"), list(map(_server, status.servers)))
    if status.notices:
        click.echo()
    for notice in status.notices:
        click.secho(printable(notice), fg="yellow")


def _volume(volume: VolumeStatus) -> tuple[str, ...]:
    unsent = f"{plural(volume.pending_records, 'change')}, {humane_size(volume.pending_bytes)}"
    if volume.drain_s is not None and volume.drain_s >= 1:
        unsent += f", sent in about {humane_duration(volume.drain_s)}"
    elif volume.mode == "metered":
        unsent += ", until `venus sync`"
    return (
        volume.name,
        volume.state if volume.mode in ("auto", volume.state) else f"{volume.state}, {volume.mode}",
        f"{len(volume.avsg)} of {len(volume.vsg)} in reach",
        unsent if volume.pending_records else "nothing",
        str(volume.conflicts),
    )


def _server(server: ServerStatus) -> tuple[str, ...]:
    if server.resting:
        return server.name, "not dialled, to spare the link", ""
    if not server.reachable:
        return server.name, f"down: {server.error}" if server.error else "down", ""
    link = f"up, {humane_rate(server.bandwidth_bps)}" if server.bandwidth_bps else "up"
    return server.name, link, "" if server.rtt_ms is None else f"{server.rtt_ms:g} ms"
