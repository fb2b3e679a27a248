import click

from cluster.commands import echo_json, json_option, printable
from cluster.volume.acl import parse_rights
from venus_agent.cli._tables import echo_table
from venus_agent.control.client import Client
from venus_agent.control.messages.history import ACL, ChangeAcl, Line


@click.command("acl", epilog="Example: venus acl thesis/ user-2 rl staff none")
@click.argument("path")
@click.argument("pairs", nargs=-1, metavar="[WHO RIGHTS]...")
@click.option("--negative", is_flag=True, help="Deny these rights, whatever else gives them.")
@click.option("--clear", is_flag=True, help="Remove every other line.")
@json_option
@click.pass_obj
def command(
    client: Client, path: str, pairs: tuple[str, ...], negative: bool, clear: bool, as_json: bool
) -> None:
    """Show or change who may use a folder and the files in it.

    WHO is a user, a group or System:AnyUser. RIGHTS are all, none, or letters: r read, l look up,
    i insert, d delete, w write, k lock, a administer.
    """
    if len(pairs) % 2:
        raise click.UsageError(f"{printable(pairs[-1])} has no rights after it, such as rl or all")
    if (clear or negative) and not pairs:
        raise click.UsageError("--clear and --negative need at least one WHO RIGHTS")
    lines = [Line(*pair, negative) for pair in zip(pairs[::2], pairs[1::2], strict=True)]
    for line in lines:
        if not line.who.isprintable():
            raise click.UsageError(f"{printable(line.who)} is no user or group")
        try:
            parse_rights(line.rights)
        except ValueError as error:
            raise click.UsageError(str(error)) from None
    result = client.ask(ACL, ChangeAcl(client.inside(path), lines, clear), patience_s=None)
    if as_json:
        echo_json(result)
        return
    rows = [(e.who, f"denied {e.rights}" if e.negative else e.rights) for e in result.lines]
    echo_table(("Who", "Rights"), rows)
    click.echo(f"\nYour rights in {printable(result.path or b'/')}: {result.your_rights}")
