from webadmin.alerts.conditions import PULSE
from webadmin.alerts.delivery import deliver
from webadmin.alerts.judging import judge
from webadmin.jobs.broker import app
from webadmin.jobs.models import Pulse


@app.task(name="alerts.look")
def look() -> None:
    Pulse.objects.update_or_create(name=PULSE)
    judge()
    deliver()
