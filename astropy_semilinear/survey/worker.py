"""The process that fits one lens. It reads its job, and prints nothing unless it fails."""

from __future__ import annotations

import json
import os
import shutil
import sys
import threading
import time
import uuid
from pathlib import Path

from ..fitting.fit_lens import fit_lens
from ..fitting.lens_fit import LensFit
from ..fitting.presets import preset_arguments, read_images
from ..io.atomic import PARTIAL, write_text
from ..io.catalog import FILE_COLUMNS, Entry
from ..io.products import write_products
from ..plotting.fit import save_thumbnail
from .job import CANNOT_WRITE, STAMP, STAMP_VERSION, Job

# A message is cut to this many characters, which any pipe holds without blocking.
_LONGEST_MESSAGE = 1000


def _fit(job: Job) -> LensFit:
    images = []
    for entry in (job.entry, *job.entry.others):
        files = {column: getattr(entry, column) for column in FILE_COLUMNS if column != "marks"}
        images.append((entry.band, files | entry.options | {"pixel_scale": entry.pixel_scale}))
    return fit_lens(read_images(images), marks=job.entry.marks, **preset_arguments(**job.settings))


def _publish(result: LensFit, job: Job, stamp: dict[str, object]) -> None:
    """Fill a hidden folder and rename it, so that the lens's output is whole or absent."""
    fresh, old = (Path(job.output) / f"{PARTIAL}{uuid.uuid4().hex}" for _ in range(2))
    try:
        if job.folder.exists():  # the user may have put files of their own in it
            shutil.copytree(job.folder, fresh, symlinks=True)
        else:
            fresh.mkdir()
        write_products(result, fresh, job.entry.name, overwrite=True)
        save_thumbnail(result, fresh / "thumbnail.png")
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


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def main() -> int:
    """Run the job on standard input, and return the exit status."""
    fields, digest = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    others = tuple(Entry(**each) for each in fields["entry"].pop("others"))
    job = Job(**fields | {"entry": Entry(**fields["entry"], others=others)})
    start, writing = time.perf_counter(), False
    try:
        result = _fit(job)
        seconds, writing = round(time.perf_counter() - start, 2), True
        _publish(
            result,
            job,
            {"format_version": STAMP_VERSION, "fingerprint": digest, "seconds": seconds},
        )
    except Exception as error:  # whatever it is, it costs this lens alone
        cannot_write = writing and isinstance(error, OSError)
        print(_message(error, job, cannot_write=cannot_write)[:_LONGEST_MESSAGE])
        return CANNOT_WRITE if cannot_write else 1
    return 0
