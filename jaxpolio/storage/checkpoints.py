"""What an unfinished folder keeps of each chunk, so that the run can go on without reading the members again."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np

SUMS, SKETCHES = ("statuses", "outcome_sums", "band_sums"), ("outcomes", "bands")


class Checkpoint(NamedTuple):
    """A chunk's summary, and the paths that it keeps. Only the version that wrote one ever reads it."""

    statuses: np.ndarray
    outcome_sums: np.ndarray
    band_sums: np.ndarray
    outcomes: dict[int, np.ndarray]
    bands: dict[int, np.ndarray]
    paths: list[np.ndarray]


def checkpoint_bytes(checkpoint: Checkpoint, checksum: int) -> bytes:
    """`checksum` is that of the chunk's members."""
    arrays = {name: getattr(checkpoint, name) for name in SUMS}
    arrays |= {f"{name}.{weight}": level for name in SKETCHES for weight, level in getattr(checkpoint, name).items()}
    arrays |= {f"paths.{place:02d}": each for place, each in enumerate(checkpoint.paths)}
    content = io.BytesIO()
    np.savez(content, checksum=checksum, allow_pickle=False, **arrays)
    return content.getvalue()


def read_checkpoint(path: Path) -> tuple[Checkpoint, int]:
    with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as arrays:

        def numbered(name: str) -> dict[int, np.ndarray]:
            return {int(key.split(".")[1]): arrays[key] for key in arrays if key.startswith(f"{name}.")}

        statuses, outcome_sums, band_sums = (arrays[name] for name in SUMS)
        outcomes, bands = map(numbered, SKETCHES)
        paths = list(numbered("paths").values())
        return Checkpoint(statuses, outcome_sums, band_sums, outcomes, bands, paths), int(arrays["checksum"])
