"""The look of every figure, and its two file formats."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, SKY, GREEN, ORANGE, RED, PURPLE = "#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7"
GREY, BLACK = "#777777", "#000000"

_STYLE: Any = {
    "font.family": "serif",
    "font.serif": ["STIXGeneral", "DejaVu Serif"],
    "mathtext.fontset": "stix",
    "font.size": 11,
    "axes.titlesize": 11,
    "axes.linewidth": 0.7,
    "legend.frameon": False,
    "legend.fontsize": 9.5,
    "lines.linewidth": 1.6,
    "grid.linewidth": 0.4,
    "grid.color": "#dddddd",
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,
}
_WITHOUT_MATH = {"text.parse_math": False, "font.serif": ["DejaVu Serif"], "font.size": 9}


def rendered(name: str, draw: Callable[[], Figure], math: bool = True) -> dict[str, bytes]:
    """The PDF and the PNG by file name. Without `math`, a $ in a label is only a $."""
    files = {}
    with mpl.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Data has no positive values")
        mpl.rcdefaults()  # The user's own settings could send labels through LaTeX.
        mpl.rcParams.update(_STYLE if math else _STYLE | _WITHOUT_MATH)
        figure = draw()
        for kind, metadata in (("pdf", {"CreationDate": None}), ("png", {})):
            content = io.BytesIO()
            figure.savefig(content, format=kind, dpi=200, metadata=metadata)
            files[f"{name}.{kind}"] = content.getvalue()
            figure.set_layout_engine("none")  # The second format keeps the layout of the first.
    return files
