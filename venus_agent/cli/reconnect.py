import click

from venus_agent.control.client import Client
from venus_agent.control.messages.basics import SET_DISCONNECTED


@click.command("reconnect", epilog="Example: venus reconnect")
@click.pass_obj
def command(client: Client) -> None:
    """Talk to the servers again, after `venus disconnect`."""
    client.ask(SET_DISCONNECTED, False, patience_s=None)
