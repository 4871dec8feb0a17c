"""Finished batches on disk, keyed by settings, code and package versions."""

import io
import json
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hisrd_experiments.batches import Arrays, Batch, Position
from hisrd_experiments.settings import Settings
from hisrd_output.files import write_all
from hisrd_output.provenance import checksum, versions

from .code import code_checksum


class Finished(NamedTuple):
    arrays: Arrays
    seconds: float


class Cache:
    """The results of one batch function for one set of settings."""

    def __init__(self, out: Path, batch: Batch, settings: Settings) -> None:
        identity = [asdict(settings), code_checksum(batch.__module__), versions()]
        key = checksum(json.dumps(identity, sort_keys=True).encode())[:20]
        self._folder, self._name = out / ".hisrd-cache" / f"{settings.name}-{key}", batch.__name__

    def _entry(self, position: Position) -> tuple[Path, str]:
        name = "-".join([self._name, *map(str, position)]) + ".npz"
        return self._folder / name, f"{self._folder.name}/{name}"

    def load(self, position: Position) -> Finished | None:
        """None if the entry is absent or damaged: the zip format checks each array against a CRC."""
        path, label = self._entry(position)
        try:
            with path.open("rb") as handle, np.load(handle) as stored:
                own_label, *names = stored["_contents"].tolist()
                found = Finished({name: stored[name] for name in names}, float(stored["_seconds"]))
        except Exception:
            # Damage can surface as almost any error of zipfile or NumPy.
            return None
        return found if own_label == label else None

    def store(self, position: Position, finished: Finished) -> None:
        path, label = self._entry(position)
        extra = {"_contents": np.array([label, *finished.arrays]), "_seconds": np.array(finished.seconds)}
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **finished.arrays, **extra)
        write_all({path: content.getvalue()})
