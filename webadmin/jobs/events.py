"""News for other systems, on a topic exchange. Only RabbitMQ has one, so only then is any sent.

    publish("conflict.opened", ConflictEvent(...))

An event is a courtesy: the database holds the truth, and a broker that is down loses the event.
"""

import logging

import msgspec
from django.db import transaction
from django.utils import timezone
from kombu import Exchange
from kombu.exceptions import OperationalError

from webadmin.jobs.broker import app

log = logging.getLogger(__name__)

EXCHANGE = Exchange("codetta.events", type="topic", durable=True)


def are_wanted() -> bool:
    return str(app.conf.broker_url).startswith(("amqp", "pyamqp"))


def publish(topic: str, event: msgspec.Struct) -> None:
    """Sends the event's fields as JSON, with `topic` and `at`, once the transaction commits."""
    if are_wanted():
        body = {**msgspec.to_builtins(event), "topic": topic, "at": timezone.now().isoformat()}
        transaction.on_commit(lambda: _send(topic, body))


def _send(topic: str, body: dict[str, object]) -> None:
    try:
        with app.producer_or_acquire() as producer:
            producer.publish(
                body,
                exchange=EXCHANGE,
                routing_key=topic,
                declare=[EXCHANGE],
                serializer="json",
                retry=True,
                retry_policy={"max_retries": 1, "interval_start": 0},
            )
    except (OperationalError, OSError) as error:
        log.warning("the broker did not take the event %s: %s", topic, error)
