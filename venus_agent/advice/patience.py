"""How long a user will wait for a file: longer, the more they care for it (Mummert, chapter 6)."""

import math

_LEAST_S = 2.0
_SCALE_S = 1.0
_GROWTH_PER_PRIORITY = 0.01


def patience_s(priority: int) -> float:
    """3 s for a file that is not hoarded, 150 s at priority 500, and over two hours at 900."""
    return _LEAST_S + _SCALE_S * math.exp(_GROWTH_PER_PRIORITY * priority)
