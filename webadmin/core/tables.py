"""Columns that read alike in every table."""

from datetime import datetime

import django_tables2 as tables

from cluster.commands import humane_size
from webadmin.core.templatetags.humane import ago, badge

WIDE = {"cell": {"class": "wide"}}
"""As a column's `attrs`, leaves it out at phone width."""


class AgeColumn(tables.Column):
    def render(self, value: datetime) -> str:
        return ago(value)


class SizeColumn(tables.Column):
    def render(self, value: int) -> str:
        return humane_size(value)


class StateColumn(tables.Column):
    def render(self, value: str) -> str:
        return badge(value.lower())
