"""Whether the line below a header holds its units."""

import re
from collections.abc import Collection, Sequence

from .numbers import is_missing

_METRIC = r"[pnuµμmcdhkMG]?(m|g|s|l|L|t|mol|Pa|bar|W|Wh|J|N|V|A|K|Hz|Bq|Sv|S|rad|eV)"
_WORDS = (
    "deg(rees?)?_?(c|f|north|east|n|e)?|°[cfne]?|%|‰|pct|percent|pp[mbt]|psi|db|ha|ft|in|mi|lbs?|oz|kn|kt|mph|"
    "min|h|hrs?|d|a|yrs?|(met(er|re)|second|minute|hour|day|week|month|year|count)s?|eur|usd|gbp|chf|[€$£]|"
    "utc|y{2,4}[-/.]mm.*|dd[-/.]mm.*"
)
_FACTOR = rf"({_METRIC}|(?i:{_WORDS}))(\^?[-−⁻]?[\d¹²³])?"
_UNIT = re.compile(rf"[(\[].*[)\]]|(1|{_FACTOR})([ /*·.]+{_FACTOR})+|{_FACTOR}")
# What stands below the header of a column that has no unit.
_NO_UNIT = re.compile(r"units?:?|text|name|date|id", re.IGNORECASE)


def looks_like_units(row: Sequence[str]) -> bool:
    filled = [cell.strip() for cell in row if not is_missing(cell) and not _NO_UNIT.fullmatch(cell.strip())]
    return bool(filled) and all(map(_UNIT.fullmatch, filled))


def holds_units(row: Sequence[str], above: Sequence[str], wanted: Collection[str]) -> bool:
    """Of two lines that could both be the header. The one with any of the `wanted` names is."""
    own, theirs = ([cell.strip().casefold() for cell in line if cell.strip()] for line in (row, above))
    names = {name.strip().casefold() for name in wanted}
    if names & set(own) or names & set(theirs):
        return len(names & set(theirs)) > len(names & set(own))
    repeats = len(set(own)) < len(own) and len(set(theirs)) == len(theirs)
    return repeats or looks_like_units(row)
