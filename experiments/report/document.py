"""The report: one line for each claim, as Markdown that also reads well in a terminal."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from tabulate import tabulate

from hisrd_output.numbers import with_error

from ..batches import Tables
from .claims import UNKNOWN_SITES, Claim, claims
from .verdicts import DIFFERS, NOT_COMPARED, SIGNIFICANT, UNDECIDED

_HOW_TO_READ = f"""\
± is one standard error. A number *agrees* if it lies within the stated allowance plus {SIGNIFICANT}
standard errors. An inequality *agrees* if it holds by 2 standard errors, *differs* if it fails by
{SIGNIFICANT}, and is *undecided* in between. Where the paper uses words, the limit is our reading of them.

† The paper does not publish its observation sites. Ours were fitted to these numbers, and to φ = 0.95
at its three constrained optima, so they are no independent evidence. Those optima are allowed
{UNKNOWN_SITES:.0%} for the unknown sites and the paper's own sampling error. σₙ is not compared: J is
all but flat in it where the paper's values lie.

‡ The discretisation was chosen because it gives this number. A second-order scheme gives about 0.02 less.
"""


class Report(NamedTuple):
    text: str
    counts: Counter[str]
    differences: list[str]


def _verdict(claim: Claim, scale: str) -> str:
    if isinstance(claim.paper, float) or scale == "other settings":
        return NOT_COMPARED
    # A small run can lack the data for a claim; a full one must not.
    if math.isnan(claim.value + claim.error):
        return DIFFERS if scale == "paper" else UNDECIDED
    return claim.paper.verdict(claim.value, claim.error)


def _lower_optima(tables: Tables) -> str:
    both = tables["kernel_parameters_with_noise"].merge(
        tables["kernel_parameters"], on="lower", suffixes=("", "_1")
    )
    rows = [
        (r.lower, r.l, r.sigma, r.sigma_n, r.J, r.probability, f"{r.J / r.J_1 - 1:+.1%}")
        for r in both.itertuples()
    ]
    headers = "bound", "l", "σ", "σₙ", "J", "probability", "J against Table 1"
    return (
        "## Beyond the paper\n\n"
        "Table 1 keeps σₙ at or below e⁻⁹, to be comparable with the paper, and it may end on that limit.\n"
        "With σₙ free to grow until the data-fit constraint stops it:\n\n"
        f"{tabulate(rows, headers, 'github', floatfmt='.5g')}\n"
    )


def report(tables: Tables, scales: Mapping[str, str]) -> Report:
    """`scales` names the experiments to report on, each with the scale at which it ran."""
    rows = [
        (claim.text, str(claim.paper), with_error(claim.value, claim.error), _verdict(claim, scale))
        for experiment, scale in scales.items()
        for claim in claims(experiment, tables)
    ]
    counts = Counter(row[-1] for row in rows)
    parts = [
        "# Comparison with the paper\n",
        ", ".join(f"{verdict}: {n}" for verdict, n in counts.most_common()) + ".\n",
    ]
    if small := [f"{name} ({scale})" for name, scale in scales.items() if scale != "paper"]:
        parts.append(f"**Not run as in the paper:** {', '.join(small)}.\n")
    parts += [
        tabulate(rows, ("claim", "paper", "ours", "verdict"), "github", disable_numparse=True) + "\n",
        _HOW_TO_READ,
    ]
    if "optimize-gp" in scales:
        parts.append(_lower_optima(tables))
    differences = [
        f"{text}: paper {paper}, ours {ours}" for text, paper, ours, verdict in rows if verdict == DIFFERS
    ]
    return Report("\n".join(parts), counts, differences)
