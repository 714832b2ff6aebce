"""The files of a search for substructure. The manual's page on formats describes them."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

from astropy.io import fits

from .._utils.values import PathLike
from ..imaging.frame import Frame, frame_of_points
from ..imaging.observation import frame_of
from ..io.atomic import atomic_path, refuse_existing, require_writable, write_text
from ..io.images import image_hdu

FORMAT_VERSION = 1
#: The table comes last, so a folder that has it is whole.
FILES = _MAPS, _PICTURE, _FIT, TABLE = (
    "substructure.fits",
    "substructure.png",
    "substructure-fit.fits",
    "candidates.ecsv",
)


def make_room(directory: PathLike, *, overwrite: bool) -> Path:
    """Return a folder, once it is known to take the files."""
    folder = Path(directory).expanduser()
    for name in FILES:
        refuse_existing(folder / name, overwrite=overwrite)
    require_writable(folder)
    return folder


def _maps(found: Any) -> fits.HDUList:
    sky, correction = frame_of(found.smooth.inversion.observation).sky, found.correction
    flat = (frame_of_points(each.x, each.y) for each in (found, correction))
    places, nodes = (Frame(each.matrix, each.origin, sky) for each in flat)
    primary, unit = fits.PrimaryHDU(), found.sensitivity.unit
    primary.header["CREATOR"] = "astropy_semilinear"
    primary.header["SLMAPS"] = (FORMAT_VERSION, "version of this file's layout")
    primary.header["THRESH"] = (found.threshold, "[sigma] what a candidate needs")
    return fits.HDUList(
        [
            primary,
            image_hdu("SENSITIVITY", found.sensitivity.value, places, unit),
            image_hdu("SIGNIFICANCE", found.significance, places),
            image_hdu("MASSES", found.masses.value, None, unit),
            *(
                image_hdu(name.upper(), getattr(correction, name), nodes)
                for name in ("convergence", "convergence_error", "potential")
            ),
        ]
    )


def write_substructure(
    found: Any, directory: PathLike, title: str | None, *, overwrite: bool
) -> None:
    """Write the files of a `Substructure`."""
    from matplotlib.figure import Figure  # it is slow to load

    from ..plotting.panels import FIGURE_SIZE

    folder = make_room(directory, overwrite=overwrite)
    with atomic_path(folder / _MAPS, overwrite=overwrite) as temporary:
        _maps(found).writeto(temporary, checksum=True)
    with atomic_path(folder / _PICTURE, overwrite=overwrite) as temporary:
        found.plot(title=title, figure=Figure(figsize=FIGURE_SIZE)).savefig(temporary, dpi=100)
    found.fit.write(folder / _FIT, overwrite=overwrite)
    table = found.candidates.copy()
    table.meta.update(format_version=FORMAT_VERSION, threshold=found.threshold)
    table.write(text := io.StringIO(), format="ascii.ecsv")
    write_text(folder / TABLE, text.getvalue(), overwrite=overwrite)
