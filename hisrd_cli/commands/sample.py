"""`sample`."""

import io
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

import hisrd
from hisrd._for_commands import labels_of
from hisrd_output import field_plots, style

from .event import read_event
from .job import Job, scalars
from .places import as_on_a_map, flat_table, labelled
from .waiting import computed

# More values than this, some 100 MB of text, go to a binary file.
_MOST_AS_TEXT = 5_000_000


def sample(out: Path, as_json: bool, **options: Any) -> None:
    job = Job("sample", options, out)
    with job.calling():
        event = read_event(job, options)
        places, count = event.places(of_rows=False), event.size
        result: hisrd.Sample = computed(job, hisrd.sample, **event.arguments)

    draws = result.draws.reshape(-1, count)
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    columns = {"mean": result.mean, "mean_stderr": result.mean_stderr, "sd": result.sd}
    columns |= {"q05": low, "median": median, "q95": high}
    summary = labelled(columns | {"converged": result.converged}, result.names, places)
    names = [str(name) for name in result.names or range(1, count + 1)]
    bounds = labels_of(**event.arguments).values if options["A"] is None else {}
    limits = [bounds.get(side) for side in ("lower", "upper")]
    title = f"{len(result.draws):,} draws, {result.effective_size:,.0f} effective"
    axis = field_plots.Entries(count, result.names, *as_on_a_map(places, options["geographic"]))
    draw = partial(field_plots.draws, axis, flat_table(columns), draws, limits, title, result.converged)
    tables, files = {"sample": summary}, style.rendered("sample", draw, math=False)
    if draws.size > _MOST_AS_TEXT and (options["kernel"] or options["precision"]):
        np.save(content := io.BytesIO(), result.draws)
        files["draws.npy"] = content.getvalue()
    else:
        tables["draws"] = pd.DataFrame(draws, columns=names)
    job.write(tables, files, every_digit=True)

    rows = [
        ("draws", f"{len(result.draws):,}"),
        ("effective_size", f"{result.effective_size:,.0f}"),
        ("method", result.method),
        ("converged", "yes" if result.converged else "NO"),
    ]
    notes = job.notes_with(result.notes)
    fields = scalars(result) | {"n": len(result.draws), "notes": notes}
    text = tabulate(rows, tablefmt="plain", disable_numparse=True)
    job.finish(fields, text, notes, [] if result.converged else notes[-1:], as_json)
