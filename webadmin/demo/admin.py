"""The demo's control plane: `codetta init`, the seeding and `codetta serve`, in one process."""

import gc
import os
import sys
from pathlib import Path

import click
import msgspec

from webadmin.demo.plan import ADMIN, load_plan, state_of
from webadmin.services.startup import explaining_failures, start_django
from webadmin.site import prepare_site

_JOBS_AT_ONCE = 4


@click.command()
@click.argument("folder", type=Path)
@click.option("--seed", "is_seeding", is_flag=True, help="Print a Handover before serving.")
def main(folder: Path, is_seeding: bool) -> None:
    gc.disable()  # until `supervise`: collecting is a quarter of the start-up
    plan = load_plan(folder)
    assert plan is not None
    prepare_site(state_of(folder, ADMIN), plan.admin_url)
    start_django(state_of(folder, ADMIN))
    from webadmin.demo.seeding import seed
    from webadmin.services.database import prepare_database
    from webadmin.services.supervisor import supervise
    from webadmin.services.web import Web, WebOptions

    web = Web(WebOptions())
    if is_seeding:
        with explaining_failures():
            prepare_database()
            click.echo(msgspec.json.encode(seed(folder, plan)))
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    supervise(web, _JOBS_AT_ONCE, scheduler=True)


if __name__ == "__main__":
    main()
