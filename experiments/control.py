"""Errors against N, and the gradient field, at the nominal control of the control example."""

from functools import lru_cache

import numpy as np

from hisrd._for_paper import Seed, differentiate

from .batches import Arrays, Compute, Position, Tables, directly, over_repeats, stacked
from .problems.poisson import Poisson
from .settings import Control
from .statistics import jackknife, log_spaced, mean, rmse_ratio, root_mean, summary, with_errors
from .sweep import Example, example, samples, true_probability

TRUNCATIONS = (10, 15, 20)
# The paper says, without showing it, that these values of K do as well as 10.
OTHER_K = (5, 15, 20)
_SIDE_STUDY_N = 10_000


# This cache lets the state and the adjoint share one factorisation.
_pde = lru_cache(maxsize=1)(Poisson)


@lru_cache(maxsize=1)
def _example(settings: Control) -> Example:
    pde = _pde(settings.grid, settings.gamma, settings.scheme)
    return example(*pde.nominal_state(), settings.lower, settings.upper)


def _sample_sizes(settings: Control) -> list[int]:
    return log_spaced((10, 20, 50), 10, settings.N)


def reference(settings: Control, _: Position) -> Arrays:
    return {"probability": true_probability(_example(settings).polytope, settings.N, settings.seed)}


def repeats(settings: Control, position: Position) -> Arrays:
    nominal = _example(settings)
    field, polytope = nominal.field, nominal.polytope
    sizes, Ks = np.array(_sample_sizes(settings)), sorted({settings.K, *TRUNCATIONS, *OTHER_K})

    def along_one_sequence(seed: Seed) -> Arrays:
        """The estimate for each N is a running mean, so one run serves them all."""
        estimates, sums, done = np.zeros((len(TRUNCATIONS) + 1, len(sizes))), np.zeros(1), 0
        by_mean = np.zeros(len(field.mean))
        for sample in samples(nominal, Ks, "halton", seed, settings.N):
            rays = sample.rays(settings.K, True)
            values = np.array([*(sample.rays(K, False).inside for K in TRUNCATIONS), rays.inside])
            running = sums + values.cumsum(axis=1)
            here = (done < sizes) & (sizes <= done + values.shape[1])
            estimates[:, here] = running[:, sizes[here] - done - 1] / sizes[here]
            sums, done = running[:, -1:], done + values.shape[1]
            derivative = differentiate(rays.lines, rays.chords, rays.K, False, 1 / settings.N, wrt_rows=False)
            by_mean[polytope.index] -= (derivative.lower + derivative.upper) / field.sd[polytope.index]
        return {"estimates": estimates, "by_mean": by_mean}

    def side_study(sampler: str, chosen: tuple[int, ...], seed: Seed) -> np.ndarray:
        N = min(settings.N, _SIDE_STUDY_N)
        parts = [
            [s.rays(K, True).inside.sum() for K in chosen] for s in samples(nominal, Ks, sampler, seed, N)
        ]
        return np.sum(parts, axis=0) / N

    def repeat(number: int) -> Arrays:
        seed = settings.seed, 40, number
        return along_one_sequence(seed) | {
            "other_K": side_study("halton", (settings.K, *OTHER_K), seed),
            "pseudo_random": side_study("random", (settings.K,), seed),
        }

    return stacked(repeat, position)


def run(settings: Control, compute: Compute = directly) -> Tables:
    truth, truth_error = compute(reference, settings, [()])[0]["probability"]
    found = over_repeats(compute, repeats, settings, settings.repeats, settings.N)
    pde = _pde(settings.grid, settings.gamma, settings.scheme)
    gradients = np.array([pde.adjoint(by_mean) for by_mean in found["by_mean"]])
    gradient, gradient_error = mean(gradients), gradients.std(axis=0, ddof=1) / np.sqrt(len(gradients))

    errors = found["estimates"] - truth
    bias, bias_error = jackknife(mean, errors[:, :, -1])
    other_K, pseudo_random = np.square(found["other_K"] - truth), np.square(found["pseudo_random"] - truth)

    columns = [*(f"dim{K}" for K in TRUNCATIONS), f"hiSRD{settings.K}"]
    quantities = {
        "probability": (truth, truth_error),
        **{f"bias_{name}": (bias[i], np.hypot(bias_error[i], truth_error)) for i, name in enumerate(columns)},
        "hiSRD_over_dim20": rmse_ratio(errors[:, -1, -1] ** 2, errors[:, -2, -1] ** 2),
        **{f"K{K}_over_chosen": rmse_ratio(other_K[:, i], other_K[:, 0]) for i, K in enumerate(OTHER_K, 1)},
        "QMC_over_MC": rmse_ratio(other_K[:, 0], pseudo_random[:, 0]),
        "gradient_peak_x1": jackknife(lambda g: pde.nodes[0][np.abs(mean(g)).argmax()], gradients),
    }
    nodes = dict(zip(("x1", "x2"), pde.nodes, strict=True))
    rmse = jackknife(root_mean, np.square(errors))
    return {
        **with_errors("biyupylow03kXX_rmse", {"N": _sample_sizes(settings)}, columns, rmse),
        **with_errors("control_gradient", nodes, ["gradient"], ([gradient], [gradient_error])),
        "control_summary": summary(quantities),
    }
