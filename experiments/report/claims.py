"""The paper's numbers and claims, each beside the entry of our tables that tests it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..batches import Tables
from .verdicts import Between, Near


class Claim(NamedTuple):
    text: str
    paper: Near | Between | float  # a bare number is shown, but not compared
    value: float
    error: float


_SMALLER, _HALF_ORDER = Between(high=1), Near(-0.5, 0.1)
_SUMMARISED: dict[str, list[tuple[str, str, Near | Between]]] = {
    "degeneration": [
        ("probability", "GP example: φ at u₀ †", Near(0.977, 5e-4)),
        ("SRD_over_MC_at_1", "Fig. 1: bias rules truncated SRD at K = 1 (RMSE / MC's)", Between(2)),
        ("hiSRD_bias_at_1", "Fig. 1: hiSRD has no bias at K = 1", Near(0)),
        ("worst_hiSRD_over_MC", "Fig. 1: hiSRD beats MC at every K (worst RMSE / MC's)", _SMALLER),
        ("slope", "Fig. 2: slope of the RMSE difference", _HALF_ORDER),
        ("gap_slope", "Theorem: slope of W_MC − W_K, by quadrature", _HALF_ORDER),
    ],
    "estimate": [
        ("hiSRD_over_MC", "Fig. 6: hiSRD beats MC (RMSE ratio, typical over K)", _SMALLER),
        ("QMC_over_MC", "Fig. 6: Halton points gain further (RMSE ratio)", _SMALLER),
        (
            "gradient_hiSRD_over_SRD_up_to_5",
            "Fig. 7: hiSRD's gradient beats SRD's for K ≤ 5 (RMSE ratio)",
            _SMALLER,
        ),
        ("gradient_QMC_over_MC", "Fig. 7: Halton points help the gradient (RMSE ratio)", _SMALLER),
    ],
    "variance-split": [
        ("remainder_share_at_5", "Fig. 6: V_SRD dominates at K = 5 (V_rem / V_total)", Between(high=0.5)),
        (
            "remainder_share_at_10",
            "Fig. 6: V_rem decays quickly (V_rem / V_total at K = 10)",
            Between(high=0.05),
        ),
    ],
    "control": [
        ("probability", "Control example: φ at the nominal control ‡", Near(0.648926, error=5e-5)),
        ("bias_hiSRD10", "Fig. 5: hiSRD has no bias", Near(0)),
        *((f"bias_dim{K}", f"Fig. 5: bias of truncation at K = {K}", Between(0)) for K in (10, 15, 20)),
        ("hiSRD_over_dim20", "Fig. 5: hiSRD beats K = 20 at the largest N (RMSE ratio)", _SMALLER),
        *(
            (f"K{K}_over_chosen", f"hiSRD with K = {K} is much like K = 10 (RMSE ratio)", Between(0.5, 2))
            for K in (5, 15, 20)
        ),
        ("QMC_over_MC", "Halton points beat pseudo-random ones (RMSE ratio)", _SMALLER),
        ("gradient_peak_x1", "Fig. 5: the gradient peaks by the Neumann edge (its x₁)", Between(high=0.1)),
    ],
}
_TABLE_1 = {
    -math.inf: {"l": 0.116, "sigma": 0.453, "sigma_n": 5.55e-5, "J": 3.19},
    -0.2: {"l": 0.0854, "sigma": 0.118, "sigma_n": 5.57e-5, "J": 36.0},
    -0.05: {"l": 0.0694, "sigma": 0.0307, "sigma_n": 5.71e-5, "J": 649.0},
    -0.01: {"l": 0.0671, "sigma": 0.00710, "sigma_n": 1.23e-5, "J": 1.24e4},
}
_SYMBOLS = {"l": "l", "sigma": "σ", "sigma_n": "σₙ", "J": "J"}
# A constrained optimum may differ by this share, since the paper does not give its sites.
UNKNOWN_SITES = 0.02


def _table_1(tables: Tables) -> Iterator[Claim]:
    values, errors = (
        tables[name].set_index("lower") for name in ("kernel_parameters", "kernel_parameters_stderr")
    )
    for bound, printed in _TABLE_1.items():
        if bound not in values.index:
            continue
        free = math.isinf(bound)
        place = "Table 1, no bound" if free else f"Table 1, bound {bound:g}"
        for name, number in printed.items():
            rounding = 0.5 * 10.0 ** (math.floor(math.log10(number)) - 2)
            paper = (
                number if name == "sigma_n" else Near(number, rounding if free else UNKNOWN_SITES * number)
            )
            text = f"{place}: {_SYMBOLS[name]}" + " †" * (free and name != "sigma_n")
            yield Claim(text, paper, values.at[bound, name], errors.at[bound, name])
        if not free:
            fresh = values.at[bound, "probability"], errors.at[bound, "probability"]
            yield Claim(f"{place}: probability on fresh samples", Near(0.95, 5e-4), *fresh)
    for name in ("l", "sigma") if len(values) > 1 else ():
        value, error = (table[name].sort_index().to_numpy() for table in (values, errors))
        ratios, relative = value[1:] / value[:-1], np.hypot((error / value)[1:], (error / value)[:-1])
        text = f"Table 1: {_SYMBOLS[name]} falls as the bound tightens (largest ratio)"
        yield Claim(text, _SMALLER, ratios.max(), (ratios * relative)[ratios.argmax()])


def claims(experiment: str, tables: Tables) -> Iterator[Claim]:
    if experiment == "optimize-gp":
        yield from _table_1(tables)
        return
    summary = tables[f"{experiment.replace('-', '_')}_summary"].set_index("quantity")
    for quantity, text, paper in _SUMMARISED[experiment]:
        yield Claim(
            text, paper, *(summary.loc[quantity] if quantity in summary.index else (math.nan, math.nan))
        )
