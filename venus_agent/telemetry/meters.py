"""All that telemetry costs the fast path: an addition."""

from dataclasses import dataclass


@dataclass(slots=True)
class Meters:
    """Of one volume, as in `Usage`."""

    opens: int = 0
    fetches: int = 0
    offline_misses: int = 0
    breaks: int = 0
    current_validations: int = 0
    stale_validations: int = 0
