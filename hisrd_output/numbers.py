"""Numbers as text."""

import math


def with_error(value: float, error: float) -> str:
    """The value to the digits that its error leaves meaningful."""
    if error < 2e-15 * abs(value):
        # Such an error is no more than rounding.
        error = 0.0
    if not (math.isfinite(value) and math.isfinite(error) and error > 0 and value):
        return f"{value:.5g}" + f" ± {error:.2g}" * bool(error > 0)
    digits = min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2, 1), 15)
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".") + f" ± {error:.2g}"


def from_logarithm(log_value: float, relative_error: float) -> str:
    """As `with_error` gives it, for a value that may be too small for a float."""
    exponent = math.floor(log_value / math.log(10))
    mantissa = math.exp(log_value - exponent * math.log(10))
    value, _, error = with_error(mantissa, mantissa * relative_error).partition(" ± ")
    if not error:
        return f"{value}e{exponent}"
    digits, shift = f"{float(error):.1e}".split("e")
    return f"{value}e{exponent} ± {digits}e{exponent + int(shift)}"
