import msgspec

from cluster.protocol.control import CONFIGURE
from rpc2 import LinkDown, Refused
from webadmin.inventory import placement_jobs  # noqa: F401  (it registers its kinds)
from webadmin.inventory.calls import call_each
from webadmin.inventory.configuration import publish
from webadmin.inventory.models import Server
from webadmin.inventory.polling import poll_servers
from webadmin.jobs.broker import Lane
from webadmin.jobs.kinds import NoArguments, job_kind
from webadmin.jobs.models import Level
from webadmin.jobs.run import JobFailure, Run


class Pushed(msgspec.Struct):
    number: int
    reached: list[str]
    unreachable: list[str]


@job_kind("configure", NoArguments, title="Send the configuration", lane=Lane.QUICK)
def configure(run: Run, arguments: NoArguments) -> Pushed:
    """An unreachable server is no failure: polling finds it behind when it returns."""
    configuration = publish()
    pushed = Pushed(configuration.number, [], [])
    faults = []
    for server, outcome in call_each(Server.objects.enrolled(), CONFIGURE, configuration).items():
        if isinstance(outcome, LinkDown):
            pushed.unreachable.append(server.name)
            run.log(f"{server} will get it when it can be reached: {outcome}.", Level.WARNING)
        elif isinstance(outcome, Refused):
            faults.append(f"{server} refused it: {outcome}.")
        elif outcome > pushed.number and outcome > publish().number:
            faults.append(
                f"{server} keeps configuration {outcome}, which this database never made."
            )
        else:
            pushed.reached.append(server.name)
            run.log(f"{server} has configuration {outcome}.")
    poll_servers(Server.objects.filter(name__in=pushed.reached))
    if faults:
        raise JobFailure(" ".join(faults))
    return pushed
