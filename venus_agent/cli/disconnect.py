import click

from venus_agent.control.client import Client
from venus_agent.control.messages.basics import SET_DISCONNECTED


@click.command("disconnect", epilog="Example: venus disconnect")
@click.pass_obj
def command(client: Client) -> None:
    """Stop talking to the servers until `venus reconnect`, even across restarts."""
    client.ask(SET_DISCONNECTED, True, patience_s=None)
