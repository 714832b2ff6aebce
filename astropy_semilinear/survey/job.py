"""One lens of a catalogue: is it done, and if not, have another process fit it.

`run_job` is what local threads and Dask workers both call.
"""

from __future__ import annotations

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..fitting.presets import ALL_BANDS
from ..imaging.reading.archives import meaning_of_name
from ..imaging.reading.files import split_hdu
from ..io.catalog import FILE_COLUMNS, Entry
from .processes import ask_process

# The file that marks a lens's folder as ours, and the version of its layout.
STAMP, STAMP_VERSION = "job.json", 1
# The files without which a lens is not done: in a brief output, and in a whole one.
_BRIEF = ("summary.json", "thumbnail.png")
_WHOLE = (*_BRIEF, "fit.fits", "fit.png")
# Larger files are mosaics, and are known by their size, their date and some of their content.
_HASHED_BYTES = 2**26
# That is so many pieces of so many bytes, the first of which holds the header's start.
_N_PIECES, _PIECE_BYTES = 16, 2**15


class OutputError(OSError):
    """The output folder cannot be written, so no other lens would fare better."""


@dataclass(frozen=True)
class Job:
    """A lens, the output folder, the arguments of the fit, and its limits."""

    entry: Entry
    output: str
    settings: dict[str, Any]
    time_limit: float | None = None
    threads: int = 1
    brief: bool = False

    @property
    def folder(self) -> Path:
        """The lens's own folder."""
        return Path(self.output) / self.entry.name


def _contents(entry: Entry) -> list[Any]:
    parts: list[Any] = [entry.pixel_scale]
    for column in FILE_COLUMNS:
        if (name := getattr(entry, column)) is not None:
            path, key = split_hdu(name)
            if not path.exists():
                raise FileNotFoundError(f"{path} does not exist. Check the file name.")
            status = path.stat()
            large = status.st_size > _HASHED_BYTES
            content = (
                [status.st_size, status.st_mtime_ns]
                if large
                else hashlib.sha256(path.read_bytes()).hexdigest()
            )
            parts.append([column, key, content])
    return parts + [entry.options] * bool(entry.options)


def fingerprint(job: Job) -> str:
    """Return a digest of all that the result depends on; a file's location is no part of it."""
    first = job.entry
    parts = [job.settings, *_contents(first)]
    if first.others or first.band == ALL_BANDS:  # the name of a single band changes no result
        parts += [first.band, *([entry.band, *_contents(entry)] for entry in first.others)]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _samples(path: Path) -> str | None:
    """Return a digest of pieces from all over a file that is too large to be read whole."""
    if (size := path.stat().st_size) <= _HASHED_BYTES:
        return None
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for piece in range(_N_PIECES):
            file.seek(piece * size // _N_PIECES)
            digest.update(file.read(_PIECE_BYTES))
    return digest.hexdigest()


def particulars(entry: Entry) -> dict[str, Any]:
    """Return what a result depends on besides the fingerprint, as entries of its stamp.

    The fingerprint itself must not change, or an upgrade would fit every lens again.
    """
    names = [getattr(each, column) for each in (entry, *entry.others) for column in FILE_COLUMNS]
    paths = [split_hdu(name)[0] for name in names if name is not None]
    files = [[*meaning_of_name(path), _samples(path)] for path in paths]
    return {"position": entry.position, "files": files}


def failure(entry: Entry, reason: Any) -> dict[str, Any]:
    """Return the row of a lens that could not be fitted."""
    return {"name": entry.name, "status": "failed", "message": " ".join(str(reason).split())}


def _finished(job: Job, digest: str) -> dict[str, Any] | None:
    """Return the lens's row if its folder is whole and was made from the same inputs."""
    try:
        stamp, summary = (
            json.loads((job.folder / name).read_bytes()) for name in (STAMP, "summary.json")
        )
        version = stamp["format_version"]
        needed = _BRIEF if job.brief else _WHOLE
        whole = all((job.folder / name).stat().st_size for name in needed)
    except (OSError, ValueError, KeyError):
        return None
    if version > STAMP_VERSION:
        raise ValueError(f"{job.folder} is from a newer release. Upgrade astropy_semilinear.")
    if not whole or stamp["fingerprint"] != digest:
        return None
    # An earlier release did not record these, and its fits stand.
    if any(stamp.get(key, value) != value for key, value in particulars(job.entry).items()):
        return None
    return {
        "name": job.entry.name,
        "status": "ok",
        "message": "",
        **{key: stamp[key] for key in ("seconds", "n_candidates") if key in stamp},
        **summary,
    }


def stored_row(job: Job) -> dict[str, Any] | None:
    """Return the row of a lens that an earlier run finished, if there is one."""
    with suppress(OSError, ValueError):
        return _finished(job, fingerprint(job)) if job.folder.exists() else None
    return None


def run_job(job: Job) -> dict[str, Any]:
    """Return a lens's row, fitting it first unless that has been done."""
    try:
        digest = fingerprint(job)
        if row := _finished(job, digest):
            return row
        if job.folder.exists() and not (job.folder / STAMP).exists() and any(job.folder.iterdir()):
            raise ValueError(f"{job.folder} holds files that no batch wrote. Move them away.")
    except (OSError, ValueError) as error:
        return failure(job.entry, error)
    reply = ask_process([asdict(job), digest], threads=job.threads, time_limit=job.time_limit)
    if reply.cannot_write:
        raise OutputError(reply.message)
    return _finished(job, digest) or failure(job.entry, reply.message)
