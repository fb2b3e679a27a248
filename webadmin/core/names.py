"""Names appear in certificates, ACLs, URLs and pasted commands, so they are kept plain."""

import re
from typing import TypeVar

from django.core.exceptions import ValidationError
from django.core.validators import RegexValidator
from django.db.models import Model, QuerySet
from django.http import Http404

Row = TypeVar("Row", bound=Model)

MAX_NAME_CHARACTERS = 64

_PATTERN = r"\A[A-Za-z0-9][A-Za-z0-9._-]*\Z"

validate_name = RegexValidator(
    _PATTERN,
    "Use letters, digits, dots, hyphens and underscores, and begin with a letter or a digit.",
)


def page_subject(rows: QuerySet[Row], name: str, field: str = "name") -> Row:
    """The row that a URL names."""
    if re.match(_PATTERN, name) and (row := rows.filter(**{field: name}).first()):
        return row
    raise Http404(f"No {rows.model._meta.verbose_name} has that name.")


def row_named(rows: QuerySet[Row], name: str, field: str = "name") -> Row:
    """The row that some input names."""
    try:
        return page_subject(rows, name, field)
    except Http404:
        raise ValidationError(f"No {rows.model._meta.verbose_name} is named {name!r}.") from None
