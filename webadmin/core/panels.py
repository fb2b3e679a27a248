"""Lets an app add a part to another app's page of an object, from its `panels` module.

    @panel(Device, order=10)
    def reports(request: HttpRequest, device: Device) -> str:
        return render_to_string("telemetry/panel.html", {...}, request)

A panel is a `<section class="card mb-4">`, or "" for none. It is shown to whoever may see the page.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

from django.db.models import Model
from django.http import HttpRequest

Subject = TypeVar("Subject", bound=Model)
Panel = Callable[[HttpRequest, Subject], str]

_panels = defaultdict[type[Model], list[tuple[int, Panel[Any]]]](list)


def panel(model: type[Subject], order: int = 50) -> Callable[[Panel[Subject]], Panel[Subject]]:
    def register(render: Panel[Subject]) -> Panel[Subject]:
        _panels[model].append((order, render))
        _panels[model].sort(key=lambda entry: entry[0])
        return render

    return register


def panels_for(request: HttpRequest, subject: Model) -> list[str]:
    return [render(request, subject) for _, render in _panels[type(subject)]]
