"""The side bar. An app calls `add_entry` in its `navigation` module.

An entry is shown to whoever may reach its view, so access is stated in one place only.
"""

from dataclasses import dataclass
from enum import Enum

from django.http import HttpRequest
from django.urls import resolve, reverse

from webadmin.core.access import rule_of


class Section(Enum):
    TOP = ""
    CLUSTER = "Cluster"
    PEOPLE = "People"
    OPERATIONS = "Operations"
    INSIGHT = "Insight"
    ACCOUNT = "Your account"


@dataclass(frozen=True)
class _Entry:
    section: Section
    label: str
    url_name: str
    icon: str
    order: int


@dataclass(frozen=True)
class Link:
    section: str
    label: str
    url: str
    icon: str
    is_current: bool


_entries: list[_Entry] = []


def add_entry(section: Section, label: str, url_name: str, icon: str, order: int = 50) -> None:
    """`icon` names one of Bootstrap's icons."""
    _entries.append(_Entry(section, label, url_name, icon, order))
    _entries.sort(key=lambda entry: (list(Section).index(entry.section), entry.order))


def links_for(request: HttpRequest) -> list[Link]:
    shown = {}
    for entry in _entries:
        url = reverse(entry.url_name)
        if (rule := rule_of(resolve(url).func)) and rule.audience.admits(request.user):
            shown[url] = entry
    above = (url for url in shown if request.path.startswith(url) and url != "/")
    current = max(above, key=len, default=request.path)
    return [
        Link(entry.section.value, entry.label, url, entry.icon, url == current)
        for url, entry in shown.items()
    ]


def context(request: HttpRequest) -> dict[str, object]:
    return {"navigation": lambda: links_for(request)}
