"""A worker cannot tell that there is none, so the web processes look for troubles in its stead."""

import logging
import threading
import time
from datetime import timedelta

from django.db import DatabaseError, connection
from django.utils import timezone

from webadmin.alerts.conditions import PULSE
from webadmin.alerts.delivery import deliver
from webadmin.alerts.judging import judge
from webadmin.jobs.models import Pulse

log = logging.getLogger(__name__)

_PERIOD_S = 60


def start() -> None:
    """Call it after forking."""
    threading.Thread(target=_watch, name="watchdog", daemon=True).start()


def stand_in() -> None:
    pulse, _ = Pulse.objects.get_or_create(name=PULSE)
    if timezone.now() - pulse.at > timedelta(seconds=_PERIOD_S):
        judge()
        deliver()


def _watch() -> None:
    while True:
        time.sleep(_PERIOD_S)
        try:
            stand_in()
        except DatabaseError as error:
            log.warning("cannot look for alerts: %s", error)
        finally:
            connection.close()
