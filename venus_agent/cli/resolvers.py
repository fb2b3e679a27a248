import os
import shutil
from pathlib import Path

import click
from msgspec.structs import replace

from cluster.commands import Failure, echo_json, json_option, plural, printable
from venus_agent.cli._outcomes import settle
from venus_agent.control.client import Client
from venus_agent.control.messages.basics import WHERE
from venus_agent.control.messages.repair import (
    LIST_RULES,
    SET_RULES,
    RepairRequest,
    Rule,
    SetRules,
)
from venus_agent.repair.rules import MAX_RULES, format_rule, parse_rules, rule_from
from venus_agent.text import MAX_TEXT_BYTES, TextError

_MAX_PROGRAM_BYTES = 16 * 1024 * 1024

_file_argument = click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
_trust_option = click.option("--trust", is_flag=True, help="Let its programs run, as you.")


@click.group("resolvers", epilog="Example: venus resolvers add '*.md' merge")
def command() -> None:
    """Settle conflicts automatically, by rules that are kept on this laptop.

    A rule is a file pattern and one of merge, union, mine, theirs, none, or run PROGRAM.
    The first rule that matches applies. Nothing is merged without one.
    """


@command.command(
    "add",
    epilog="Example: venus resolvers add --trust '*.ics' run ./merge-calendar",
    context_settings={"allow_interspersed_args": False},
)
@_trust_option
@click.argument("words", nargs=-1, required=True, metavar="PATTERN RESOLVER")
@click.pass_obj
def add(client: Client, words: tuple[str, ...], trust: bool) -> None:
    """Add a rule, or change the one for this pattern."""
    try:
        " ".join(words).encode()
        request = _trusted(client, [rule_from(list(words))], Path(), trust)
    except UnicodeEncodeError:
        raise click.UsageError("a rule must be UTF-8; ? matches any other byte") from None
    except TextError as error:
        raise click.UsageError(str(error)) from None
    rules = {rule.pattern: rule for rule in [*client.ask(LIST_RULES, None), *request.rules]}
    if len(rules) > MAX_RULES:
        raise Failure(f"there are {MAX_RULES} rules already, which is the most")
    client.ask(SET_RULES, replace(request, rules=list(rules.values())))


@command.command("delete", epilog="Example: venus resolvers delete '*.md'")
@click.argument("pattern")
@click.pass_obj
def delete(client: Client, pattern: str) -> None:
    """Remove the rule for a pattern."""
    rules = client.ask(LIST_RULES, None)
    if all(rule.pattern != pattern for rule in rules):
        raise Failure(f"no rule has the pattern {pattern}: see `venus resolvers list`")
    client.ask(SET_RULES, SetRules([rule for rule in rules if rule.pattern != pattern]))


@command.command("load", epilog="Example: venus resolvers load notes.rules")
@_file_argument
@_trust_option
@click.pass_obj
def load(client: Client, file: Path, trust: bool) -> None:
    """Replace all rules with those in a file. Later changes to the file have no effect."""
    request = _trusted(client, _read(file), file.parent, trust)
    client.ask(SET_RULES, request)
    click.echo(f"{plural(len(request.rules), 'rule')} in force.")


@command.command("check", epilog="Example: venus resolvers check notes.rules")
@_file_argument
def check(file: Path) -> None:
    """Print the rules in a file as they would be understood, without loading them."""
    for rule in _read(file):
        click.echo(printable(format_rule(rule)))


@command.command("list", epilog="Example: venus resolvers list > my.rules")
@json_option
@click.pass_obj
def list_rules(client: Client, as_json: bool) -> None:
    """Print the rules in force, in a form that loads again."""
    rules = client.ask(LIST_RULES, None)
    if as_json:
        echo_json(rules)
        return
    for rule in rules:
        pinned = "  # runs the copy that was trusted" if rule.pinned else ""
        click.echo(printable(format_rule(rule)) + pinned)
    if not rules:
        click.echo("# No rules. Add one with: venus resolvers add '*.md' merge")


@command.command("clear", epilog="Example: venus resolvers clear")
@click.pass_obj
def clear(client: Client) -> None:
    """Remove all rules, and all trust."""
    client.ask(SET_RULES, SetRules([]))


@command.command("run", epilog="Example: venus resolvers run notes/")
@click.argument("path", required=False)
@json_option
@click.pass_obj
def run(client: Client, path: str | None, as_json: bool) -> None:
    """Apply the rules now, whichever laptop's change came second."""
    settle(client, RepairRequest(client.inside(path) if path else b""), as_json)


def _read(file: Path) -> list[Rule]:
    try:
        with file.open("rb") as opened:
            return parse_rules(opened.read(MAX_TEXT_BYTES + 1))
    except OSError as error:
        raise Failure(f"cannot read {file}: {error.strerror}") from None
    except TextError as error:
        raise Failure(f"{file}: {error}") from None


def _trusted(client: Client, rules: list[Rule], folder: Path, trust: bool) -> SetRules:
    """Finds each program now, and pins those that others could change."""
    from blake3 import blake3

    mount = Path(os.fsdecode(client.ask(WHERE, None).mount))
    request = SetRules([])
    for rule in rules:
        if rule.command:
            if not trust:
                raise Failure(f"`{format_rule(rule)}` would run a program as you: add --trust")
            program = _find(rule.command[0], folder)
            for argument in rule.command[1:]:
                paths = (Path(part) for part in argument.split("=") if os.path.isabs(part))
                if any(_leads_into(path, mount) for path in paths):
                    raise Failure(
                        f"others could change {argument}: make it the program, or copy it out"
                    )
            rule = replace(rule, command=(str(program), *rule.command[1:]))
            if _leads_into(program, mount):
                request.programs.append(_content_of(program))
                rule = replace(rule, pinned=blake3(request.programs[-1]).hexdigest())
        request.rules.append(rule)
    return request


def _find(name: str, folder: Path) -> Path:
    found = shutil.which(folder.absolute() / os.path.expanduser(name) if "/" in name else name)
    if found is None:
        raise Failure(f"{name} is not a program that can be run: check its path and its mode")
    return Path(os.path.abspath(found))


def _leads_into(path: Path, mount: Path) -> bool:
    """Also by way of symlinks, and even if one in the mount leads out again."""
    steps = [path]
    while os.path.islink(steps[-1]) and len(steps) < 40:
        steps.append(steps[-1].parent / os.readlink(steps[-1]))
    return any(
        Path(os.path.realpath(each)).is_relative_to(mount)
        for step in steps
        for each in (step, *step.parents)
    )


def _content_of(program: Path) -> bytes:
    try:
        if program.stat().st_size > _MAX_PROGRAM_BYTES:
            raise Failure(f"{program} is too large to pin: copy it out of the mount")
        return program.read_bytes()
    except OSError as error:
        raise Failure(f"cannot read {program}: {error.strerror}") from None
