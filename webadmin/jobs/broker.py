"""Celery, and the care that its embedded broker needs."""

import logging
import sqlite3
from contextlib import closing
from enum import StrEnum
from typing import Any
from urllib.parse import unquote

from amqp.exceptions import AMQPError
from celery import Celery
from django.conf import settings
from kombu.exceptions import OperationalError

log = logging.getLogger(__name__)

_EMBEDDED_SCHEME = "sqla+sqlite:///"
_EMBEDDED_POLL_S = 0.2


class Lane(StrEnum):
    """Each has workers of its own, so that backups cannot hold up a revocation."""

    QUICK = "codetta.quick"
    LONG = "codetta.long"


app = Celery("codetta")
app.conf.update(
    broker_url=settings.CELERY_BROKER_URL,
    broker_connection_retry_on_startup=True,
    broker_connection_max_retries=None,
    task_default_queue=Lane.QUICK.value,
    task_ignore_result=True,
    task_publish_retry_policy={"max_retries": 1},
    worker_enable_remote_control=False,
    worker_hijack_root_logger=False,
    worker_prefetch_multiplier=1,
    beat_scheduler="django_celery_beat.schedulers:DatabaseScheduler",
)


def send(task: str, *arguments: int | str, lane: Lane = Lane.QUICK) -> bool:
    """Returns whether the broker took the message."""
    try:
        app.send_task(task, arguments, queue=lane.value)
    except _broker_errors() as error:
        log.warning("the broker did not take a message for %s: %s", task, error)
        return False
    return True


def fault() -> str:
    """Why the broker cannot be used, if that is so."""
    try:
        prepare_embedded()
        with app.connection_for_write() as connection:
            connection.ensure_connection(max_retries=0)
    except KeyError:
        return "Its kind is unknown"
    except _broker_errors() as error:
        return f"It cannot be used ({str(error).partition(chr(10))[0]})"
    return ""


def is_embedded() -> bool:
    return str(app.conf.broker_url).startswith(_EMBEDDED_SCHEME)


def prepare_embedded() -> None:
    """Call before forking: kombu makes its tables on first use, and processes would race."""
    if not is_embedded():
        return
    from kombu.transport.sqlalchemy import Channel, Transport

    Transport.polling_interval = _EMBEDDED_POLL_S  # as an option it would reach SQLAlchemy
    with app.connection_for_write() as connection:
        channel: Any = connection.default_channel
        for lane in Lane:
            channel.queue_declare(lane.value)
        channel.session.close()
    while Channel._engines:  # an open SQLite file must not cross a fork
        Channel._engines.popitem()[1][0].dispose()


def drop_delivered() -> None:
    """kombu's SQL transport only hides the messages that it has delivered."""
    if is_embedded():
        path = unquote(app.conf.broker_url.removeprefix(_EMBEDDED_SCHEME))
        with closing(sqlite3.connect(path, timeout=30)) as database, database:
            database.execute("DELETE FROM kombu_message WHERE NOT visible")


def _broker_errors() -> tuple[type[Exception], ...]:
    from sqlalchemy.exc import SQLAlchemyError  # slow to import, and needed only after a failure

    return OperationalError, AMQPError, SQLAlchemyError, OSError
