"""Figures 1 and 2: as K grows, SRD loses its bias and then its advantage over Monte Carlo."""

import numpy as np

from . import variance_gap
from .batches import Arrays, Compute, Position, Tables, directly, over_repeats, stacked
from .settings import Degeneration
from .statistics import jackknife, log_slope, mean, summary, typical_ratio, with_errors
from .sweep import dimensions, gp_example, samples, true_probability

COLUMNS = ("MC", "hiSRD_MC", "SRD_MC")


def reference(settings: Degeneration, _: Position) -> Arrays:
    polytope = gp_example(settings.grid, settings.lower, settings.sites_seed).polytope
    return {
        "probability": true_probability(polytope, settings.N, settings.seed),
        "rank": np.array(polytope.rank),
    }


def repeats(settings: Degeneration, position: Position) -> Arrays:
    example = gp_example(settings.grid, settings.lower, settings.sites_seed)
    Ks = dimensions(settings.K_max)

    def repeat(number: int) -> Arrays:
        first, second = np.zeros((2, len(COLUMNS), len(Ks)))
        for sample in samples(example, Ks, "random", (settings.seed, 10, number), settings.N):
            both = sample.of_both_methods(Ks, lambda rays: rays.inside)
            values = np.array([[sample.indicator] * len(Ks), *both])
            first += values.sum(axis=2)
            second += np.square(values).sum(axis=2)
        return {"first": first / settings.N, "second": second / settings.N}

    return stacked(repeat, position)


def run(settings: Degeneration, compute: Compute = directly) -> Tables:
    (known,) = compute(reference, settings, [()])
    found = over_repeats(compute, repeats, settings, settings.repeats, settings.N)
    moments, (truth, truth_error) = (found["first"], found["second"]), known["probability"]
    k, rank = np.array(dimensions(settings.K_max)), int(known["rank"])

    def rmse(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Samples are independent, so MSE = variance / N + bias², and every sample can inform the variance.

        The spread of the repeats alone has the same mean, but enough noise to hide the slope.
        """
        variance = np.maximum(mean(second) - mean(first) ** 2, 0.0) / settings.N
        return np.sqrt(variance * (1 - 1 / len(first)) + (mean(first) - truth) ** 2)

    def saving(*moments: np.ndarray) -> np.ndarray:
        return -np.diff(rmse(*moments)[:2], axis=0)

    fitted = k >= max(20, settings.K_max / 10)
    gaps = variance_gap.table(sorted({min(10, rank), rank}), k.tolist())
    median = gaps[(gaps.r == gaps.r.min()) & (gaps["quantile"] == 0.5) & gaps.k.isin(k[fitted])]
    bias, bias_error = jackknife(mean, found["first"] - truth)
    quantities = {
        "probability": (truth, truth_error),
        "rank": (rank, 0),
        "slope": jackknife(lambda *m: log_slope(k[fitted], saving(*m)[0, fitted]), *moments),
        "gap_slope": (log_slope(median.k.to_numpy(), median.gap.to_numpy()), 0),
        "hiSRD_bias_at_1": (bias[1, 0], np.hypot(bias_error[1, 0], truth_error)),
        "SRD_over_MC_at_1": jackknife(lambda *m: typical_ratio(*rmse(*m)[[2, 0], 0]), *moments),
        "worst_hiSRD_over_MC": jackknife(lambda *m: max(map(typical_ratio, *rmse(*m)[[1, 0]])), *moments),
    }
    return {
        **with_errors("hiSRD", {"k": k}, COLUMNS, jackknife(rmse, *moments)),
        **with_errors("RMSE_difference", {"k": k}, ["difference"], jackknife(saving, *moments)),
        "variance_gap": gaps,
        "degeneration_summary": summary(quantities),
    }
