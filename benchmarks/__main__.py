"""Print the measurements, and with --update-docs put each between its two marks in docs/."""

import argparse
import platform
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import hisrd
from hisrd._numerics.threads import thread_count
from hisrd_output.provenance import versions

from . import (
    accuracy,
    batches,
    calibration,
    cost_model,
    costs,
    designs,
    draws,
    first_call,
    large,
    map_calibration,
    random_calibration,
    random_designs,
    refinement,
    rough,
    stray_steps,
    survey,
    tiny,
)

DOCS = Path(__file__).parents[1] / "docs"
TABLES: dict[str, Callable[[], str]] = {
    "full-rank": lambda: accuracy.race(accuracy.full_rank())[0],
    "small": accuracy.small,
    "costs": costs.table,
    "cost-model": cost_model.table,
    "calibration": calibration.table,
    "random-calibration": random_calibration.table,
    "volume-calibration": lambda: random_calibration.table(
        random_calibration.volume_trial, random_calibration.VOLUMES
    ),
    "cluster-calibration": lambda: random_calibration.table(
        random_calibration.clustered_trial, random_calibration.CLUSTERED
    ),
    "scale-calibration": lambda: random_calibration.table(
        random_calibration.scaled_trial, random_calibration.SCALED
    ),
    "cell-calibration": lambda: random_calibration.table(
        random_calibration.cell_trial, random_calibration.CELLS
    ),
    "crowded-calibration": lambda: random_calibration.table(
        random_calibration.crowded_trial, random_calibration.CROWDED, "problems"
    ),
    "convex-calibration": lambda: random_calibration.table(
        random_calibration.convex_trial, random_calibration.CONVEX, "sets"
    ),
    "field-calibration": lambda: random_calibration.table(
        random_calibration.field_trial, random_calibration.FIELDS
    ),
    "batch-calibration": lambda: random_calibration.table(
        random_calibration.batch_trial, random_calibration.IN_BATCHES
    ),
    "gradient-calibration": lambda: random_calibration.table(
        random_calibration.gradient_trial, random_calibration.GRADIENTS, "problems"
    ),
    "field-gradient-calibration": lambda: random_calibration.table(
        random_calibration.field_gradient_trial, random_calibration.FIELDS, "problems"
    ),
    "group-calibration": lambda: random_calibration.table(
        random_calibration.group_trial, random_calibration.GROUPS, "problems"
    ),
    "band-calibration": lambda: random_calibration.table(
        map_calibration.band_trial, map_calibration.MAPS, "fields"
    ),
    "excursion-calibration": lambda: random_calibration.table(
        map_calibration.excursion_trial, map_calibration.MAPS, "fields"
    ),
    "design-calibration": random_designs.table,
    "thin-design-calibration": random_designs.thin_table,
    "rough": rough.table,
    "large": large.table,
    "growth": large.growth,
    "batches": batches.table,
    "tiny": tiny.table,
    "stray-steps": stray_steps.table,
    "draws": draws.table,
    "excursions": draws.excursions,
    "survey": survey.table,
    "first-call": first_call.table,
    "reservoirs": designs.reservoirs,
    "controls": designs.controls,
    "operator": designs.operator,
    "refinement": refinement.table,
}
SPEED = (
    "examples",
    "full-rank",
    "small",
    "batches",
    "rough",
    "large",
    "growth",
    "tiny",
    "stray-steps",
    "draws",
    "excursions",
    "survey",
    "reservoirs",
    "controls",
    "operator",
    "costs",
    "first-call",
)


def hardware() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    software = ", ".join(
        f"{name} {versions()[name]}" for name in ("python", "numpy", "scipy", "numba", "jax")
    )
    processor = named[1] if named else platform.machine()
    return f"{thread_count()} cores of {processor}, {platform.system()}; {software}."


def sections(studies: tuple[str, ...], update: bool) -> Iterator[tuple[str, str]]:
    for study in studies:
        if study in TABLES:
            yield study, TABLES[study]()
            continue
        yield "hardware", hardware()
        text, timings = accuracy.race(accuracy.examples())
        yield study, text
        if update:
            (DOCS / "error_against_time.png").write_bytes(
                accuracy.error_against_time(next(iter(timings.values())))
            )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "study", choices=["examples", *TABLES], nargs="?", help=f"default: {', '.join(SPEED)}"
    )
    parser.add_argument("--update-docs", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", hisrd.ConvergenceWarning)  # The tables show what did not converge.
    for name, text in sections((options.study,) if options.study else SPEED, options.update_docs):
        print(text, end="\n\n", flush=True)
        for page in DOCS.glob("*.md") if options.update_docs else ():
            before, mark, rest = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
            if mark:
                page.write_text(f"{before}{mark}{text}\n{rest[rest.index('<!-- end -->') :]}", "utf-8")


if __name__ == "__main__":
    main()
