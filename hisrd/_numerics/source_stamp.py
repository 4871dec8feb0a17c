"""A checksum of all the source that can end up in a module's compiled code.

Numba only checks the file in which a kernel stands. But it compiles the kernel's helpers and constants in,
wherever they come from, so its cache would serve their old code after an edit or an upgrade.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

# The dots, the module and the names of a relative import. `ast` would take a tenth of a second at each start.
_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _scanned(file: Path) -> tuple[bytes, list[Path]]:
    """The checksum of a file, and the files of the same package that it imports."""
    content = file.read_bytes()
    modules = []
    for dots, module, names in _RELATIVE_IMPORT.findall(content.decode()):
        base = file.parents[len(dots) - 1].joinpath(*module.split("."))
        modules.append(base)
        if base.is_dir():
            modules += [base / name for name in re.findall(r"\w+", names)]
    files = (module / "__init__.py" if module.is_dir() else module.with_suffix(".py") for module in modules)
    return hashlib.sha256(content).digest(), [one for one in files if one.is_file()]


@cache
def source_stamp(file: Path) -> str:
    """It covers the file and all that it imports from its package, directly or through other files."""
    checksums, pending = {}, [file]
    while pending:
        if (one := pending.pop()) not in checksums:
            checksums[one], imported = _scanned(one)
            pending += imported
    return hashlib.sha256(b"".join(sorted(checksums.values()))).hexdigest()
