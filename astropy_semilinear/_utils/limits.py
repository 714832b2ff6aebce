"""The largest inputs that are taken. Each is checked before the large array is read or made."""

from __future__ import annotations

import math
from collections.abc import Sequence

#: A whole frame of any HST, JWST or Rubin detector fits; with its maps it takes 3 GB.
MOST_IMAGE_PIXELS = 50_000_000
#: Far more than can be solved for, since a grid may be cut to a region.
MOST_SOURCE_PIXELS = 1_000_000
#: The driver of a batch holds 3 kB for each.
MOST_CATALOG_ROWS = 1_000_000


def require_image_size(shape: Sequence[int], what: str) -> None:
    """Raise `ValueError` for an image that is too large."""
    if math.prod(map(int, shape)) > MOST_IMAGE_PIXELS:
        raise ValueError(
            f"{what} has {' x '.join(f'{n:,}' for n in shape)} pixels, and the limit is "
            f"{MOST_IMAGE_PIXELS:,}. Cut out the lens: Observation.read takes center and size, "
            "the command line --sky and --size, and a catalogue ra, dec and cutout_size."
        )


def solving_bytes(n_pixels: int) -> float:
    """Return the memory that the equations of a source take, with the tables of their blocks."""
    return 0.775 * float(n_pixels) ** 2


def require_source_size(n_pixels: int) -> None:
    """Raise `ValueError` for a source grid that is too large."""
    if n_pixels > MOST_SOURCE_PIXELS:
        raise ValueError(
            f"Solving for {n_pixels:,} source pixels would need about "
            f"{solving_bytes(n_pixels) / 1e9:,.1f} GB of memory, and a grid may have "
            f"{MOST_SOURCE_PIXELS:,} at most. Use a grid with fewer, larger pixels."
        )


def require_catalog_size(n_rows: int, what: str) -> None:
    """Raise `ValueError` for a catalogue that is too long."""
    if n_rows > MOST_CATALOG_ROWS:
        raise ValueError(
            f"{what} has more than {MOST_CATALOG_ROWS:,} rows, which is the limit. Split it, and "
            "give each part an output folder of its own."
        )
