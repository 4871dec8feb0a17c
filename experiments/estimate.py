"""Errors of the probability and of its gradient by the kernel parameters, against K, in the GP example."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from hisrd._for_paper import Hybrid, Plan, Sensitivity, differentiate, fixed_sample_mean

from .batches import Arrays, Compute, Position, Tables, directly, over_repeats, stacked
from .problems import regression
from .settings import Estimate
from .statistics import jackknife, mean, rmse_ratio, root_mean, summary, with_errors
from .sweep import Rays, dimensions, gp_example, samples

COLUMNS = ("hiSRD_MC", "hiSRD_QMC", "SRD_MC", "SRD_QMC")
PARAMETERS = ("log_l", "log_sigma", "log_sigma_n")
_REFERENCE_REPEATS = 20


@lru_cache(maxsize=1)
def _chain_rule(grid: int, lower: float, sites_seed: int | None) -> Callable[[Sensitivity], np.ndarray]:
    """From derivatives in standard form to those by (log l, log σ, log σₙ)."""
    example = gp_example(grid, lower, sites_seed)
    field, polytope = example.field, example.polytope
    by_mean, by_cov = regression.posterior_derivatives(grid, sites_seed)
    sd = field.sd[polytope.index]
    shifts = by_mean[polytope.index].T / sd
    turns = np.array([regression.factor_derivative(field.factor, change) for change in by_cov.T])
    turns = turns[:, polytope.index] / sd[:, None]

    def gradient(by: Sensitivity) -> np.ndarray:
        assert by.rows is not None  # Truncated SRD has only the leading columns.
        return np.einsum("pjk,jk->p", turns[:, :, : by.rows.shape[1]], by.rows) - shifts @ by.lower

    return gradient


def reference(settings: Estimate, position: Position) -> Arrays:
    problem = settings.grid, settings.lower, settings.sites_seed
    polytope, chain_rule = gp_example(*problem).polytope, _chain_rule(*problem)
    hybrid = Hybrid(polytope, 10, both=True).in_single_precision()

    def repeat(number: int) -> Arrays:
        plan = Plan(settings.N_reference // _REFERENCE_REPEATS, "sobol", (settings.seed, 21, number))
        value, derivative = fixed_sample_mean(hybrid, plan, wrt_rows=True)
        return {"reference": np.array([value, *chain_rule(derivative)])}

    return stacked(repeat, position)


def repeats(settings: Estimate, position: Position) -> Arrays:
    problem = settings.grid, settings.lower, settings.sites_seed
    example, chain_rule = gp_example(*problem), _chain_rule(*problem)
    Ks = dimensions(settings.K_max)

    def sums(rays: Rays) -> list[float]:
        derivative = differentiate(rays.lines, rays.chords, rays.K, False, 1.0, wrt_rows=True)
        return [rays.inside.sum(), *chain_rule(derivative)]

    def repeat(number: int) -> Arrays:
        # The axes are the method, the sampler, K, and the value with its gradient.
        totals, hits = np.zeros((2, 2, len(Ks), 4)), np.zeros(2)
        for column, sampler in enumerate(("random", "halton")):
            for sample in samples(example, Ks, sampler, (settings.seed, 20, number), settings.N):
                totals[:, column] += sample.of_both_methods(Ks, sums)
                hits[column] += sample.indicator.sum()
        return {"estimates": totals.reshape(4, len(Ks), 4) / settings.N, "MC": hits[0] / settings.N}

    return stacked(repeat, position)


def run(settings: Estimate, compute: Compute = directly) -> Tables:
    each = settings.N_reference // _REFERENCE_REPEATS
    known = over_repeats(compute, reference, settings, _REFERENCE_REPEATS, each)["reference"]
    found = over_repeats(compute, repeats, settings, settings.repeats, 2 * settings.N)
    truth, truth_error = jackknife(mean, known)
    k = np.array(dimensions(settings.K_max))

    squares = np.square(found["estimates"] - truth)
    of_value, of_gradient = squares[..., 0], squares[..., 1:].sum(axis=-1)
    of_mc = np.square(found["MC"] - truth[0])[:, None, None] * np.ones(len(k))

    names = ("probability", *(f"gradient_{name}" for name in PARAMETERS))
    quantities = dict(zip(names, zip(truth, truth_error, strict=True), strict=True)) | {
        "hiSRD_over_MC": rmse_ratio(of_value[:, 0], of_mc[:, 0]),
        "QMC_over_MC": rmse_ratio(of_value[:, 1], of_value[:, 0]),
        "gradient_QMC_over_MC": rmse_ratio(of_gradient[:, 1], of_gradient[:, 0]),
        "gradient_hiSRD_over_SRD_up_to_5": rmse_ratio(of_gradient[:, 0, k <= 5], of_gradient[:, 2, k <= 5]),
    }
    with_mc = np.concatenate([of_mc, of_value], axis=1)
    return {
        **with_errors("RMSE_prob_GPR", {"k": k}, ("MC", *COLUMNS), jackknife(root_mean, with_mc)),
        **with_errors("RMSE_grad_GPR", {"k": k}, COLUMNS, jackknife(root_mean, of_gradient)),
        "estimate_summary": summary(quantities),
    }
