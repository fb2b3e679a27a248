import click

from cluster.commands import Failure
from venus_agent.control.client import Client


@click.command("join", epilog="Example: venus join TOKEN")
@click.argument("token")
@click.pass_obj
def command(client: Client, token: str) -> None:
    """Enrol this laptop, with a token from the admin site."""
    from cluster import enrolment
    from rpc2 import Role

    try:
        identity = enrolment.join(token, client.state, Role.DEVICE).identity
    except enrolment.EnrolmentError as error:
        raise Failure(str(error)) from None
    click.echo(f"Joined as {identity.name}, for {identity.user}. Next: venus mount DIR")
