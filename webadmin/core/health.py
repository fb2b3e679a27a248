"""One verdict on the cluster. An app marks its checks with `@health_check`, in its `health` module.

Checks run at every refresh of the overview: they read the database, in a fixed number of queries.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum


class Severity(IntEnum):
    HEALTHY = 0
    WARNING = 1
    """Files are served, but somebody should look."""
    CRITICAL = 2
    """Files cannot be reached, or are about to be at risk."""


@dataclass(frozen=True)
class Reason:
    severity: Severity
    summary: str
    next_step: str
    """Text between backticks is shown as code."""
    url: str = ""
    evidence: str = ""
    """An error in its own words."""


@dataclass(frozen=True)
class Verdict:
    severity: Severity
    reasons: list[Reason]


Check = Callable[[], Iterable[Reason]]

_checks: list[Check] = []


def health_check(check: Check) -> Check:
    _checks.append(check)
    return check


def verdict() -> Verdict:
    reasons = [reason for check in _checks for reason in check()]
    reasons.sort(key=lambda reason: -reason.severity)
    return Verdict(reasons[0].severity if reasons else Severity.HEALTHY, reasons)
