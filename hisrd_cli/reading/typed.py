"""A number or a vector typed in place of a file's name."""

import re

import numpy as np

from .numbers import is_number, to_number


def typed_numbers(text: str) -> float | np.ndarray | None:
    """None if it is neither. Raises ValueError if its commas can be read in two ways."""
    text = text.strip()
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        body = re.sub(r"^c?[(\[](.*)[)\]]$", r"\1", text).strip()
    if ";" in body or (not re.search(r",\s|\s,", body) and " " in body):
        parts = re.split(r"\s*;\s*|\s+", body.rstrip(";"))  # Commas are then decimal.
    else:
        parts = re.split(r"\s*,\s*", body.rstrip(","))
        if body == text and re.fullmatch(r"[-+−]?\d+,\d+([eE][-+]?\d+)?|[-+−]?\d+(,\d+)*,0\d.*", text):
            raise ValueError(
                f"{text} could be one number or several; write a decimal point, or the vector as [{text}]"
            )
    if not all(map(is_number, parts)):
        return None
    values = np.array([to_number(part, ";") for part in parts])
    return float(values[0]) if len(values) == 1 else values
