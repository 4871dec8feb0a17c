"""pgfplots sources of the log-log plots, and Table 1."""

import math

import pandas as pd

from ..batches import Tables
from .charts import Chart, guide, shown_rows

DOCUMENT = r"""% Compile from the folder that holds data/:  pdflatex paper_figures/all.tex
\documentclass{article}
\usepackage{pgfplots}
\pgfplotsset{compat=1.16}
\newcommand{\ifthere}[1]{\IfFileExists{paper_figures/#1.tex}{\input{paper_figures/#1.tex}\par\bigskip}{}}
\begin{document}
\centering
NAMES
\end{document}
"""


def document(names: list[str]) -> str:
    return DOCUMENT.replace("NAMES", "\n".join(rf"\ifthere{{{name}}}" for name in names))


def picture(chart: Chart, tables: Tables) -> str:
    first = tables[chart.table][chart.x][shown_rows(chart, tables)].min()
    lines = [
        r"\begin{tikzpicture}",
        *(rf"\definecolor{{curve{i}}}{{HTML}}{{{curve.colour[1:]}}}" for i, curve in enumerate(chart.curves)),
        r"\begin{loglogaxis}[width=9cm, height=6.5cm, grid=major, major grid style={black!10},",
        f"  xlabel={{{chart.x_label}}}, ylabel={{{chart.y_label}}},",
        f"  xmin={first:g}, enlarge x limits=false, unbounded coords=jump,",
        "  xtickten={0,...,9}, ytickten={-12,...,1},",
        "  legend pos=outer north east, legend cell align=left, legend style={draw=none}]",
    ]
    for i, curve in enumerate(chart.curves):
        y = rf"y expr=\thisrow{{{curve.column}}}^0.5" if chart.root else f"y={curve.column}"
        lines.append(
            rf"\addplot[curve{i}, thick, {curve.dashes}] table[x={chart.x}, {y}] {{data/{chart.table}.txt}};"
        )
        lines.append(rf"\addlegendentry{{{curve.label}}}")
    if line := guide(chart, tables):
        points = " ".join(f"({x:g}, {y:.4g})" for x, y in zip(*line, strict=True))
        lines += [rf"\addplot[dashed] coordinates {{{points}}};", r"\addlegendentry{slope $-1/2$}"]
    return "\n".join([*lines, r"\end{loglogaxis}", r"\end{tikzpicture}", ""])


def _scientific(value: float) -> str:
    if not math.isfinite(value):
        return "--"
    digits, exponent = f"{value:.2e}".split("e")
    return rf"${digits} \cdot 10^{{{int(exponent)}}}$"


def kernel_table(table: pd.DataFrame) -> str:
    rows = [
        " & ".join(
            [
                "none" if row.lower == -math.inf else f"${row.lower:g}$",
                *map(_scientific, (row.l, row.sigma, row.sigma_n, row.J)),
                f"{row.probability:.4f}",
            ]
        )
        + r" \\"
        for row in table.itertuples()
    ]
    head = r"lower bound & $l$ & $\sigma$ & $\sigma_n$ & $J$ & probability \\ \hline"
    return "\n".join([r"\begin{tabular}{rccccc}", head, *rows, r"\end{tabular}", ""])
