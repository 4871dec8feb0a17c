"""Write the Python part of reference.md from the docstrings: `python docs/build_reference.py`."""

import dataclasses
import inspect
import re
from pathlib import Path
from typing import Any

import hisrd

PAGE = Path(__file__).with_name("reference.md")
START, END = "<!-- python -->\n", "<!-- end -->"
# Each function with its result, and the function whose arguments it shares.
ORDER = (
    ("probability", "Result", None),
    ("probabilities", "Results", "probability"),
    ("band", "Band", "probability"),
    ("sample", "Sample", "probability"),
    ("excursions", "Excursions", "probability"),
    ("sampled_probability", None, "probability"),
    ("sampled_log_probability", None, "sampled_probability"),
    ("chance_constraint", None, None),
    ("minimize", "Solution", "probability"),
    ("fit_gp", "GPFit", "probability"),
    ("solve_control", "ControlSolution", "probability"),
)
SHARES = {function: other for function, _, other in ORDER}


def prose(public: Any) -> str:
    return re.split(r"\n\n(?:Args|Raises|Warns):", inspect.getdoc(public) or "")[0]


def meanings(public: Any) -> dict[tuple[str, ...], str]:
    block = re.search(r"^Args:\n((?:    .*\n?)+)", inspect.getdoc(public) or "", re.MULTILINE)
    entry, text = re.compile(r"^    (\w[\w, ]*): (.*(?:\n {8}.*)*)", re.MULTILINE), block[1] if block else ""
    if stray := entry.sub("", text).strip():
        raise ValueError(f"in the docstring of {public.__name__}, {stray!r} belongs to no argument")
    entries = entry.findall(text)
    return {tuple(names.split(", ")): " ".join(text.split()).replace("|", r"\|") for names, text in entries}


def is_explained(argument: str, function: str | None) -> bool:
    if function is None:
        return False
    own = any(argument in names for names in meanings(getattr(hisrd, function)))
    return own or is_explained(argument, SHARES[function])


def quoted(names: Any) -> str:
    return ", ".join(f"`{name}`" for name in names)


def arguments(public: Any, shares: str | None = None) -> list[str]:
    own, parameters = meanings(public), inspect.signature(public).parameters
    shared = [name for name in parameters if name != "self" and not any(name in names for names in own)]
    if missing := [name for name in shared if not is_explained(name, shares)]:
        raise ValueError(f"the docstring of {public.__name__} does not explain {missing}")
    rows = []
    for names, text in own.items():
        default = parameters[names[0]].default
        shown = (
            "required" if default is inspect.Parameter.empty else "" if default is None else f"`{default!r}`"
        )
        rows.append(f"| {quoted(names)} | {shown} | {text} |")
    if shared:
        rows.append(f"| {quoted(shared)} | | As for [`{shares}`](#{shares}). |")
    return ["| argument | default | meaning |\n|---|---|---|\n" + "\n".join(rows)] if rows else []


def result(name: str) -> list[str]:
    public = getattr(hisrd, name)
    fields = [field.name for field in dataclasses.fields(public) if not field.name.startswith("_")]
    parts = [f"It returns an object of the class `{name}`, with the fields {quoted(fields)}.", prose(public)]
    for method, body in vars(public).items():
        if inspect.isfunction(body) and not method.startswith("_"):
            parts += [f"#### `{name}.{method}`", prose(body), *arguments(body)]
    return parts


def python_part() -> str:
    parts = []
    for name, returned, shares in ORDER:
        function = getattr(hisrd, name)
        parts += [f"### `{name}`", prose(function), *arguments(function, shares)]
        parts += result(returned) if returned else []
    for name in ("InputError", "ConvergenceWarning"):
        parts += [f"### `{name}`", prose(getattr(hisrd, name))]
    return "\n\n".join(parts) + "\n"


def page() -> str:
    before, _, rest = PAGE.read_text("utf-8").partition(START)
    return before + START + python_part() + rest[rest.index(END) :]


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
