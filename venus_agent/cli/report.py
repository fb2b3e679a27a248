import click

from cluster.commands import echo_json, json_option, plural
from venus_agent.control.client import Client
from venus_agent.control.messages.telemetry import REPORT


@click.command("report", epilog="Example: venus report")
@json_option
@click.pass_obj
def command(client: Client, as_json: bool) -> None:
    """Send telemetry to the dashboards now, even in metered mode.

    It holds figures on the link, unsent work and the cache, and no file's name or content.
    At most 32 KB go, the newest first.
    """
    sent = client.ask(REPORT, None, patience_s=None)
    if as_json:
        echo_json({"sent": sent})
    else:
        click.echo(f"Sent {plural(sent, 'report')}.")
