from datetime import timedelta

from django.utils import timezone

from webadmin.inventory.configuration import publish
from webadmin.inventory.job_kinds import configure
from webadmin.inventory.models import Server
from webadmin.inventory.polling import poll_servers, servers_polled
from webadmin.jobs.broker import app
from webadmin.jobs.kinds import NoArguments
from webadmin.jobs.lifecycle import submit
from webadmin.jobs.models import Job, State

_PAUSE_AFTER_FAILURE = timedelta(minutes=1)


@app.task(name="inventory.poll")
def poll() -> None:
    """Publishing here also catches changes that sent no signal, such as a bulk update."""
    number = publish().number
    statuses = poll_servers()
    if any(status.configuration_number < number for status in statuses.values()):
        since = timezone.now() - _PAUSE_AFTER_FAILURE
        failed = Job.objects.filter(kind=configure.name, state=State.FAILED, finished_at__gt=since)
        if not failed.exists():
            submit(configure, NoArguments(), once=True)
    servers_polled.send_robust(Server, statuses=statuses)
