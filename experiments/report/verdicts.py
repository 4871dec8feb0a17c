"""When a measured value agrees with a statement."""

import math
from typing import NamedTuple

AGREES, DIFFERS, UNDECIDED, NOT_COMPARED = "agrees", "differs", "undecided", "not compared"
# A difference counts from this many standard errors, so that chance alone fails none of forty statements.
SIGNIFICANT = 4
_CLEAR = 2


class Near(NamedTuple):
    """A number of the paper, good to `allowance`, and with a standard error of its own."""

    value: float
    allowance: float = 0.0
    error: float = 0.0

    def __str__(self) -> str:
        within = f", within {self.allowance:.2g}" * bool(self.allowance)
        return f"{self.value:g}" + f" ± {self.error:g}" * bool(self.error) + within

    def verdict(self, value: float, error: float) -> str:
        reach = self.allowance + SIGNIFICANT * math.hypot(error, self.error)
        return AGREES if abs(value - self.value) <= reach else DIFFERS


class Between(NamedTuple):
    """An inequality. It takes evidence to agree with one, as it does to differ."""

    low: float = -math.inf
    high: float = math.inf

    def __str__(self) -> str:
        if math.isinf(self.low):
            return f"below {self.high:g}"
        return f"above {self.low:g}" if math.isinf(self.high) else f"{self.low:g} to {self.high:g}"

    def verdict(self, value: float, error: float) -> str:
        room = min(value - self.low, self.high - value)
        return AGREES if room > _CLEAR * error else UNDECIDED if room > -SIGNIFICANT * error else DIFFERS
