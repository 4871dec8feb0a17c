"""How the variance of hiSRD divides between the sphere and the remainder, in the GP example."""

import numpy as np

from hisrd._for_paper import chunks, masses

from .batches import CHUNK, Arrays, Compute, Position, Tables, directly, over_repeats, stacked
from .settings import VarianceSplit
from .statistics import jackknife, mean, summary, with_errors
from .sweep import dimensions, gp_example


def components(values: np.ndarray) -> tuple[float, float]:
    """V_SRD and V_rem from values (remainders, directions), by a two-way analysis of variance.

    Every remainder meets the same directions, so their noise cancels from the variance of the row means
    but for the small interaction. Both are unbiased; V_rem is a difference, and can be negative.
    """
    rows, columns = values.shape
    interaction = values - values.mean(axis=0) - values.mean(axis=1)[:, None] + values.mean()
    noise = np.square(interaction).sum() / ((rows - 1) * (columns - 1))
    return values.var(axis=1, ddof=1).mean(), values.mean(axis=1).var(ddof=1) - noise / columns


def repeats(settings: VarianceSplit, position: Position) -> Arrays:
    example = gp_example(settings.grid, settings.lower, settings.sites_seed)
    polytope = example.polytope
    width = max(polytope.rank, settings.K_max)

    def repeat(number: int) -> Arrays:
        rng = np.random.default_rng((settings.seed, 30, number))
        spherical, remainders = (
            rng.standard_normal((width, n), np.float32) for n in (settings.N_srd, settings.N_rem)
        )

        def values(K: int) -> np.ndarray:
            hybrid, parts = example.hybrid(K, True), []
            for start, count in chunks(0, settings.N_rem * settings.N_srd, CHUNK):
                row, column = np.divmod(np.arange(start, start + count), settings.N_srd)
                z = np.vstack([spherical[:K].take(column, axis=1), remainders[K:].take(row, axis=1)])
                _, chords = hybrid.trace(z, np.ones(count))
                parts.append(masses(chords.entry, chords.exit, K, both=False)[0])
            return np.concatenate(parts).reshape(settings.N_rem, settings.N_srd)

        split = np.array([components(values(K)) for K in dimensions(settings.K_max)]).T
        # These have no remainder, only rounding.
        split[1, np.array(dimensions(settings.K_max)) >= polytope.rank] = 0.0
        return {"split": split}

    return stacked(repeat, position)


def run(settings: VarianceSplit, compute: Compute = directly) -> Tables:
    found = over_repeats(compute, repeats, settings, settings.repeats, settings.N_rem * settings.N_srd)
    k, split = np.array(dimensions(settings.K_max)), found["split"] / settings.N_rem
    variances = np.concatenate([split.sum(axis=1, keepdims=True), split], axis=1)
    values, errors = jackknife(mean, variances)
    # Such a value is lost in the noise, and its size is known only from the error.
    values[2, values[2] <= 0] = np.nan

    def remainder_share(K: int) -> tuple[float, float]:
        if K not in k or not variances[:, 0, k == K].all():
            return np.nan, np.nan
        return jackknife(lambda v: v[:, 2].sum() / v[:, 0].sum(), variances[:, :, k == K])

    return {
        **with_errors("RMSE_split", {"k": k}, ("V_total", "V_SRD", "V_rem"), (values, errors)),
        "variance_split_summary": summary(
            {f"remainder_share_at_{K}": remainder_share(K) for K in (1, 5, 10)}
        ),
    }
