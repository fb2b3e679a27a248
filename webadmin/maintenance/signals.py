from typing import Any

from django.dispatch import receiver

from webadmin.inventory.polling import servers_polled
from webadmin.jobs import events
from webadmin.maintenance import announcing, lagging


@receiver(servers_polled)
def resolve_laggards(**_: Any) -> None:
    lagging.resolve_laggards()


@receiver(servers_polled)
def announce(**_: Any) -> None:
    if events.are_wanted():
        announcing.announce_alerts()
        announcing.announce_conflicts()
