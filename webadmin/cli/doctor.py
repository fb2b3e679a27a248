"""`codetta doctor`."""

from pathlib import Path

import click

from cluster.commands import Failure, echo_json, json_option, plural, printable
from webadmin.services.startup import start_django

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red", "skipped": None}


@click.command()
@click.option(
    "--timeout",
    "timeout_s",
    type=click.FloatRange(0, 600, min_open=True),
    default=10,
    show_default=True,
    help="Seconds to wait for a worker's answer.",
)
@json_option
@click.pass_obj
def doctor(folder: Path, timeout_s: float, as_json: bool) -> None:
    """Check the database, broker, workers, scheduler, certificates, servers and backups.

    Give it the DATABASE_URL and BROKER_URL that the services have.

    \b
    Example:
      codetta doctor
    """
    start_django(folder)
    from webadmin.services.diagnosis import Verdict, diagnose

    findings = []
    for finding in diagnose(timeout_s):
        findings.append(finding)
        if not as_json:
            verdict = click.style(f"{finding.verdict:8}", fg=_COLOURS[finding.verdict])
            click.echo(f"{verdict} {finding.check:13} {printable(finding.detail)}")
    if as_json:
        echo_json(findings)
    if failed := sum(finding.verdict is Verdict.FAILED for finding in findings):
        raise Failure(f"{plural(failed, 'check')} failed: mend the first, then run this again")
