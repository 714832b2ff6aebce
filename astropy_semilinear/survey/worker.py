"""The process that fits lenses. It answers each job on its input with one line."""

from __future__ import annotations

import gc
import json
import os
import shutil
import sys
import threading
import time
import uuid
from itertools import chain
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from astropy.coordinates import SkyCoord

from ..fitting.fit_lens import fit_lens
from ..fitting.lens_fit import LensFit
from ..fitting.presets import preset_arguments, read_images
from ..imaging.frame import shows
from ..imaging.observation import Observation, frame_of
from ..io.atomic import PARTIAL, write_text
from ..io.catalog import FILE_COLUMNS, Entry
from ..io.products import write_products
from ..plotting.fit import save_thumbnail
from ..substructure.files import FILES
from ..substructure.find import Substructure, find_substructure
from .job import STAMP, STAMP_VERSION, Job, particulars
from .processes import Reply

# A message is cut to this many characters, for the table and the page.
_LONGEST_MESSAGE = 1000
# A catalogue's position within this many arcseconds of an image's middle is of the galaxy there.
_SAME_GALAXY = 2.0


def _is_off_middle(bands: dict[str, list[Any]], position: list[float]) -> bool:
    """Return whether all images show a position, and it is not the galaxy in the first's middle."""
    images, where = list(chain(*bands.values())), SkyCoord(*position, unit="deg")
    if not all(type(each) is Observation and each.wcs is not None for each in images):
        return False
    is_shown = all(shows(each.wcs, each.shape, where) for each in images)
    return is_shown and where.separation(frame_of(images[0]).sky).arcsec > _SAME_GALAXY


def _fit(job: Job) -> LensFit:
    images = []
    for entry in (job.entry, *job.entry.others):
        files = {column: getattr(entry, column) for column in FILE_COLUMNS if column != "marks"}
        images.append((entry.band, files | entry.options | {"pixel_scale": entry.pixel_scale}))
    settings = {key: value for key, value in job.settings.items() if key != "substructure"}
    bands, position = read_images(images), job.entry.position
    if position and _is_off_middle(bands, position):
        bands = read_images([(k, dict(zip(("ra", "dec"), position)) | own) for k, own in images])
    return fit_lens(bands, marks=job.entry.marks, **preset_arguments(**settings))


def _publish(
    result: LensFit, found: Substructure | None, job: Job, stamp: dict[str, object]
) -> None:
    """Fill a hidden folder and rename it, so that the lens's output is whole or absent."""
    fresh, old = (Path(job.output) / f"{PARTIAL}{uuid.uuid4().hex}" for _ in range(2))
    try:
        if job.folder.exists():  # the user may have put files of their own in it
            shutil.copytree(job.folder, fresh, symlinks=True)
        else:
            fresh.mkdir()
        write_products(result, fresh, job.entry.name, overwrite=True, brief=job.brief)
        save_thumbnail(result, fresh / "thumbnail.png")
        if found:
            found.write(fresh, title=job.entry.name, overwrite=True)
            stamp = stamp | {"n_candidates": len(found.candidates)}
        elif (fresh / STAMP).exists() and "n_candidates" in (fresh / STAMP).read_text():
            for name in FILES:  # they belong to the fit that this one replaces
                (fresh / name).unlink(missing_ok=True)
        write_text(fresh / STAMP, json.dumps(stamp), overwrite=True)
        if job.folder.exists():
            job.folder.rename(old)
        fresh.rename(job.folder)
    finally:
        if old.exists() and not job.folder.exists():
            old.rename(job.folder)
        for folder in (fresh, old):
            shutil.rmtree(folder, ignore_errors=True)


def _message(error: Exception, job: Job, *, cannot_write: bool) -> str:
    if cannot_write:
        cause = error.__cause__ or error
        return f"Cannot write in {job.output}: {getattr(cause, 'strerror', None) or cause}."
    expected = isinstance(error, ValueError | OSError)
    return str(error) if expected else f"{type(error).__name__}: {error}"


def _run(fields: dict[str, Any], digest: str) -> Reply:
    others = tuple(Entry(**each) for each in fields["entry"].pop("others"))
    job = Job(Entry(**fields.pop("entry"), others=others), **fields)
    start, writing = time.perf_counter(), False
    try:
        inputs, result = particulars(job.entry), _fit(job)
        wanted = job.settings.get("substructure") and result.reliable
        found = find_substructure(result) if wanted else None
        seconds, writing = round(time.perf_counter() - start, 2), True
        stamp = {"format_version": STAMP_VERSION, "fingerprint": digest, "seconds": seconds}
        _publish(result, found, job, stamp | inputs)
    except Exception as error:  # whatever it is, it costs this lens alone
        cannot_write = writing and isinstance(error, OSError)
        message = _message(error, job, cannot_write=cannot_write)
        return Reply(message[:_LONGEST_MESSAGE], cannot_write)
    return Reply()


def _listen(requests: SimpleQueue[bytes]) -> None:
    """Pass the requests on, and end the process with its input, even in the middle of a fit."""
    for line in sys.stdin.buffer:
        requests.put(line)
    os._exit(1)


def main() -> None:
    """Run the jobs on standard input."""
    # Whatever a library prints must not pass for a reply.
    replies = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    requests: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    gc.freeze()  # no collection need look at the imported modules
    with os.fdopen(replies, "w", encoding="ascii") as output:
        while True:
            print(json.dumps(_run(*json.loads(requests.get()))), file=output, flush=True)
            gc.collect()  # figures hold their arrays in cycles
