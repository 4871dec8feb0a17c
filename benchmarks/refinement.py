"""The control example on finer grids, with both schemes."""

from tabulate import tabulate

import hisrd
from hisrd_experiments.problems.poisson import Poisson
from hisrd_experiments.settings import SCHEMES, Control

GRIDS = (32, 64, 128, 256)


def table(p: float = 0.6) -> str:
    rows: list[tuple[object, ...]] = []
    for order, scheme in enumerate(SCHEMES, 1):
        values = []
        for n in GRIDS:
            pde, limits = Poisson(n, scheme=scheme), {"lower": Control.lower, "upper": Control.upper}
            mean, factor = pde.nominal_state()
            values.append(
                hisrd.probability(
                    mean=mean, factor=factor, lower=Control.lower, upper=Control.upper, tol=1e-5, seed=0
                ).probability
            )
            solved = hisrd.solve_control(**pde.control_problem() | limits, p=p, seed=0)
            rows.append(
                (
                    scheme,
                    str(n),
                    f"{values[-1]:.5f}",
                    f"{solved.objective:.4e}",
                    solved.iterations,
                    solved.status,
                )
            )
        step = ((GRIDS[-1] + 1) / (GRIDS[-2] + 1)) ** order
        rows.append(
            (scheme, "limit", f"{values[-1] + (values[-1] - values[-2]) / (step - 1):.4f}", "", "", "")
        )
    headers = "scheme", "grid", "φ at the nominal control", f"J at p = {p}", "iterations", "status"
    return tabulate(rows, headers, "github", disable_numparse=True)
