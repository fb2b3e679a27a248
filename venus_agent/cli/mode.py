import math
import re

import click
from msgspec import UNSET, UnsetType

from cluster.commands import echo_json, humane_duration, humane_rate, json_option
from venus_agent.cli._tables import echo_table
from venus_agent.control.client import Client
from venus_agent.control.messages.links import SET_MODE, SetMode, VolumeMode

_RATE = re.compile(r"(\d{1,12}(?:\.\d{1,6})?)([kmg]?)", re.IGNORECASE | re.ASCII)
_LEAST_BPS = 300
_MAX_AGING_S = 7 * 86400

Setting = float | UnsetType | None


def _rate(context: click.Context, option: click.Parameter, text: str | None) -> Setting:
    if text is None or text == "auto":
        return UNSET if text is None else None
    match = _RATE.fullmatch(text)
    rate_bps = float(match[1]) * 1000.0 ** " kmg".index(match[2].lower() or " ") if match else 0
    if rate_bps < _LEAST_BPS:
        raise click.BadParameter(f"give bits a second from {_LEAST_BPS} up, such as 9.6k, or auto")
    return rate_bps


def _seconds(context: click.Context, option: click.Parameter, text: str | None) -> Setting:
    if text is None or text == "auto":
        return UNSET if text is None else None
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds <= _MAX_AGING_S:
        raise click.BadParameter(f"give seconds from 0 to {_MAX_AGING_S}, or auto")
    return seconds


@click.command("mode", epilog="Example: venus mode metered ~/coda/videos")
@click.argument("mode", type=click.Choice(["auto", "weak", "strong", "metered"]), required=False)
@click.argument("path", required=False)
@click.option(
    "--bandwidth",
    metavar="RATE|auto",
    callback=_rate,
    help="Take every link for this many bits a second (9.6k, 2M), whatever is measured.",
)
@click.option(
    "--aging",
    metavar="S|auto",
    callback=_seconds,
    help="How long changes to any weak volume wait before they are sent.",
)
@json_option
@click.pass_obj
def command(
    client: Client,
    mode: str | None,
    path: str | None,
    bandwidth: Setting,
    aging: Setting,
    as_json: bool,
) -> None:
    """Show or choose how volumes use the link: all of them, or the one that holds PATH.

    \b
    auto     weak on a link below 1 Mb/s, and otherwise sends at once
    weak     changes wait a while, and trickle to one server
    strong   fsync and changes to names wait until servers and laptops have them
    metered  sends and fetches only what is asked for
    """
    inside = None if path is None else client.inside(path)
    modes = client.ask(SET_MODE, SetMode(mode, inside, bandwidth, aging))
    if as_json:
        echo_json(modes)
        return
    echo_table(("Volume", "Mode", "State", "Changes go"), list(map(_row, modes.volumes)))
    if modes.hint_bps:
        click.echo(f"\nLinks are taken for {humane_rate(modes.hint_bps)}, by --bandwidth.")
    if modes.aging_s is not None:
        click.echo(f"\nOn a weak link changes wait {humane_duration(modes.aging_s)}, by --aging.")


def _row(volume: VolumeMode) -> tuple[str, ...]:
    if volume.aging_s is None:
        when = "at `venus sync`"
    elif volume.state == "disconnected":
        when = "when a server is in reach"
    else:
        when = f"after {humane_duration(volume.aging_s)}" if volume.aging_s else "at once"
    return volume.name, volume.mode, volume.state, when
