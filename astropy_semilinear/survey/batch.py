"""Fit a catalogue, on this machine or on a Dask cluster."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astropy import units as u
from astropy.table import QTable, Table
from tqdm.auto import tqdm

from .._utils.errors import import_extra
from .._utils.threads import available_cores
from .._utils.values import Number, PathLike, count, positive
from ..fitting.presets import USUAL_MODEL, model_name, preset_arguments
from ..io.atomic import PARTIAL, require_writable
from ..io.catalog import Entry, read_catalog
from .gallery import write_gallery
from .job import Job, OutputError, failure, run_job, stored_row
from .processes import stop_processes
from .table import results_table, slim, write_table

if TYPE_CHECKING:
    from distributed import Client

# Jobs are handed over this many per worker at a time: enough to keep all busy, and no
# burden on the driver or a scheduler however long the catalogue is.
_QUEUED_PER_WORKER, _LEAST_QUEUED = 4, 64
# Seconds to wait for a Dask scheduler to answer.
_CONNECT_SECONDS = 15


def fit_catalog(
    catalog: PathLike | Table,
    output: PathLike,
    *,
    workers: int | None = None,
    client: Client | str | None = None,
    time_limit: Number | None = None,
    model: str = USUAL_MODEL,
    lens_light: bool = True,
    n_sources: int = 1,
    point_source: bool | None = None,
    substructure: bool = False,
    brief: bool = False,
    progress: bool = True,
) -> QTable:
    """Run `fit_lens` on every lens of a catalogue that has not been fitted yet.

    Each lens gets a folder, whole or not at all; ``results.ecsv`` and ``index.html`` cover
    the catalogue. A lens that fails costs no other, and its row says why.

    Parameters
    ----------
    catalog : path or `~astropy.table.Table`
        CSV, ECSV, FITS or VOTable, with the columns ``name`` and ``image``, and optionally
        ``noise``, ``inverse_variance``, ``psf``, ``mask``, ``region``, ``marks``,
        ``pixel_scale`` (arcseconds) and others that the manual lists. Paths are relative to the
        file, or for a table to the working directory. Rows of one name with a ``band`` each are
        one lens.
    output : path
        The output folder.
    workers : int, optional
        Lenses to fit at a time on this machine; by default one per core.
    client : ``dask.distributed.Client`` or str, optional
        A cluster, or its scheduler's address. Its workers must see the inputs and
        ``output`` under the same paths as this process.
    time_limit : float or `~astropy.units.Quantity`, optional
        The longest that one lens may take, in seconds.
    model : {"sie+shear", "sie", "epl+shear", "epl"}, optional
        The mass model: by default the first, or with ``point_source`` the third.
    lens_light : bool, optional
        Whether to fit the lens's light.
    n_sources, point_source : optional
        As for `fit_lens`.
    substructure : bool, optional
        Run `find_substructure` on each reliable fit, and write its files. The table then has
        ``n_candidates``.
    brief : bool, optional
        Write only each lens's summary, table of bands and thumbnail. A later run without it
        fits the lenses again, to write the rest.
    progress : bool, optional
        Show a progress bar with the time left.

    Returns
    -------
    `~astropy.table.QTable`
        One row per lens, as in ``results.ecsv``; ``status`` is "ok" or "failed".

    Raises
    ------
    ValueError
        If the catalogue lacks a column, or has a name that cannot be a folder's.
    OSError
        If the catalogue cannot be read, or the output cannot be written.
    ConnectionError
        If the scheduler goes away. ``results.ecsv`` then holds what was finished.

    Examples
    --------
    A lens that cannot be fitted gets a row that says why. See also :doc:`/tutorials/7_survey`.

    >>> from tempfile import TemporaryDirectory
    >>> from astropy.table import Table
    >>> from astropy_semilinear import fit_catalog
    >>> catalog = Table({"name": ["A"], "image": ["missing.fits"]})
    >>> with TemporaryDirectory() as folder:
    ...     (row,) = fit_catalog(catalog, folder, progress=False)
    >>> print(row["name"], row["status"], row["message"])
    A failed ...missing.fits does not exist...
    """
    if workers is not None and client is not None:
        raise ValueError("Give workers or a scheduler, not both: a cluster has its own workers.")
    if point_source and (substructure or n_sources != 1):
        raise ValueError("point_source goes with neither substructure nor a second source.")
    workers = available_cores() if workers is None else count(workers, "workers")
    time_limit = None if time_limit is None else positive(time_limit, "time_limit", u.s)
    model = model_name(model, point_source=point_source)
    settings: dict[str, Any] = {"model": model, "lens_light": bool(lens_light)}
    preset_arguments(model, lens_light=lens_light, n_sources=n_sources)
    # These stay out unless they are used, so that earlier outputs count as done.
    settings |= {"n_sources": 2} if n_sources == 2 else {}
    settings |= {} if point_source is None else {"point_source": bool(point_source)}
    settings |= {"substructure": True} if substructure else {}
    entries, output = read_catalog(catalog), Path(output).expanduser().absolute()
    threads = 1 if client is not None else max(available_cores() // min(workers, len(entries)), 1)
    rows: dict[str, dict[str, Any]] = {}

    def job_of(entry: Entry) -> Job:
        return Job(entry, str(output), settings, time_limit, threads, bool(brief))

    with _executor(client, workers) as (executor, n_workers):
        _prepare(output)
        try:
            with tqdm(total=len(entries), unit="lens", disable=not progress, smoothing=0.1) as bar:
                for row in _results(executor, map(job_of, entries), n_workers):
                    rows[row["name"]] = slim(row)
                    bar.update()
        except (KeyboardInterrupt, ConnectionError):
            stop_processes()
            _report(entries, rows, output, lambda entry: stored_row(job_of(entry)))
            raise
    return _report(entries, rows, output, lambda entry: None)


@contextmanager
def _executor(client: Any, workers: int) -> Iterator[tuple[Executor, Callable[[], int]]]:
    """Yield an executor, and a function that counts its workers."""
    if client is None:
        pool = ThreadPoolExecutor(workers)
        try:
            yield pool, lambda: workers
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            stop_processes()
    elif isinstance(client, str):
        distributed = import_extra("distributed", "A Dask scheduler")
        try:
            connected = distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise OSError(f"No Dask scheduler answers at {client}: {error}") from error
        with connected, _executor(connected, workers) as pair:
            yield pair
    else:
        yield client.get_executor(pure=False), partial(_count_threads, client)


def _count_threads(client: Any) -> int:
    """Return the threads of a cluster's workers, or raise `ConnectionError` if it is gone."""
    try:
        return sum(client.nthreads().values())
    except Exception as error:  # the kind depends on how far the client is with closing
        raise ConnectionError(
            "The Dask scheduler has gone away. The lenses that were finished are in results.ecsv; "
            "run the batch again for the rest."
        ) from error


def _prepare(output: Path) -> None:
    """Check that the output can be written, and clear what a killed run left half done."""
    require_writable(output)
    for leftover in output.glob(PARTIAL + "*"):
        if leftover.is_dir():
            shutil.rmtree(leftover, ignore_errors=True)
        else:
            leftover.unlink(missing_ok=True)


def _results(
    executor: Executor, pending: Iterator[Job], n_workers: Callable[[], int]
) -> Iterator[dict[str, Any]]:
    """Yield each job's row as it finishes."""
    active: dict[Future[dict[str, Any]], Job] = {}
    try:
        while True:
            room = max(_QUEUED_PER_WORKER * n_workers(), _LEAST_QUEUED)
            for job in islice(pending, max(room - len(active), 0)):
                try:
                    active[executor.submit(run_job, job)] = job
                except Exception:
                    n_workers()  # says so if the scheduler is the cause
                    raise
            if not active:
                return
            for future in wait(active, return_when=FIRST_COMPLETED).done:
                job = active.pop(future)
                try:
                    yield future.result()
                except OutputError:
                    raise
                except Exception as error:  # the cluster lost the job
                    n_workers()
                    yield failure(job.entry, f"The worker died: {type(error).__name__}: {error}")
    finally:
        for future in active:
            future.cancel()


def _report(
    entries: list[Entry],
    rows: dict[str, dict[str, Any]],
    output: Path,
    stored: Callable[[Entry], dict[str, Any] | None],
) -> QTable:
    interrupted = "The run was interrupted before this lens was fitted."
    every = [
        rows.get(entry.name) or stored(entry) or failure(entry, interrupted) for entry in entries
    ]
    table = results_table(every)
    write_table(table, output / "results.ecsv")
    write_gallery(every, output)
    return table
