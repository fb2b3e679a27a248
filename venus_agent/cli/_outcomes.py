"""Settling conflicts and telling what came of each, for `repair` and `resolvers run`."""

import click

from cluster.commands import Failure, echo_json, plural, printable
from venus_agent.control.client import Client
from venus_agent.control.messages.repair import REPAIR, Outcome, RepairRequest


def settle(client: Client, request: RepairRequest, as_json: bool) -> None:
    outcomes: list[Outcome] = []

    def on_outcome(outcome: Outcome) -> None:
        outcomes.append(outcome)
        if outcome.settled and not as_json:
            aside = "".join(f", and {printable(path)}" for path in outcome.aside)
            click.echo(f"{printable(outcome.path)}: {printable(outcome.message)}{aside}")

    client.ask(REPAIR, request, on_outcome, Outcome, patience_s=None)
    left = [f"{printable(each.path)}: {each.message}" for each in outcomes if not each.settled]
    if as_json:
        echo_json(outcomes)
    elif len(left) > 1:
        click.echo("\n".join(map(printable, left)))
    if len(left) == 1:
        raise Failure(left[0])
    if left:
        raise Failure(f"{len(left):,} of {plural(len(outcomes), 'conflict')} are left as they were")
