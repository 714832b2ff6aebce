"""Prepare the images, search them, and fit what was found."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from tqdm.auto import tqdm

from ..._utils.threads import serial_blas
from ...checks import flags
from ...imaging.bands.alignment import Image, aligned_images
from ...imaging.noise.correlation import measure_noise
from ...imaging.observation import replaced
from ...inference.coordinates import Coordinates
from ...inference.parameters import FreeParameters
from ...results.fit import Fit
from ...results.report import note_on
from ...search.candidates import Candidate
from ...search.priors import Expectation
from ...search.radio.contest import by_visibilities
from ...search.verdict import (
    CLEAR,
    OVERWHELMING,
    are_apart,
    convinces,
    rank_readings,
)
from ...search.views import View, views
from .final import FinalFit, SecondFit
from .request import Request
from .second_ring import arcs_of, second_ring, without

# The steps that the progress bar counts.
_STAGES = ("lens light", "search", "final fit")


def fit_automatically(request: Request, *, progress: bool = False) -> Fit:
    """Find and fit the lens."""
    bar = tqdm(
        total=len(_STAGES),
        desc=_STAGES[0],
        disable=not progress,
        bar_format="{desc:<24}{bar} {elapsed}",
    )
    with bar, serial_blas():
        images, notes = zip(*_prepared(request))
        view, ranked = _best_reading(request, images, bar)
        _advance(bar, 2)
        single = partial(FinalFit, request, images, notes, view, ranked)
        if request.settings.n_sources == 1:
            result = single().fit()
        else:
            result = _both_sources(
                request, images, notes, _inner_ring(request, images, view, ranked), single
            )
        bar.update(bar.total - bar.n)
    return result


class _Inner(NamedTuple):
    """The search for the nearer source, in images without the farther one's arcs."""

    images: Sequence[Image]
    view: View
    ranked: list[Candidate]


def _inner_ring(
    request: Request, images: Sequence[Image], view: View, ranked: list[Candidate]
) -> _Inner | None:
    """Return the inner ring of the best pair, if any finalist has a second ring.

    Each ring counts against the other's lens, so the winner need not be either. The lens refers
    to the nearer source, whose ring is the smaller unless the two are about alike.
    """
    best, most = None, 2 * CLEAR
    for one in ranked:
        ring = second_ring(request, images, one.lens, arcs_of(images, view, one))
        if (other := ring.ranked[0]).margin < CLEAR:
            continue
        size, outer = one.size, arcs_of(images, ring.view, other)
        if other.size < size and are_apart(other.size, size):
            size, outer = other.size, list(ring.arcs)
        hints: dict[str, Any] = {
            "einstein_radius": size,
            "start_is_guess": False,
            "positions": None,
        }
        inner = replace(request, settings=replace(request.settings, **hints))
        bare = without(images, outer, rough=True)
        found = _Inner(bare, *_best_reading(inner, bare, tqdm(disable=True)))
        if (margins := found.ranked[0].margin + other.margin) > most:
            best, most = found, margins
            if convinces(found.ranked[0], CLEAR):
                break
    return best


def _both_sources(
    request: Request,
    images: Sequence[Image],
    notes: Sequence[list[str]],
    inner: _Inner | None,
    single: Callable[[], FinalFit],
) -> Fit:
    """Return the fit of two sources; or the ``single`` one, with a flag, if no other is seen."""
    first = (FinalFit(request, inner.images, notes, *inner[1:]) if inner else single()).fit()
    if flags.NO_LENS in first.flags and not inner:
        return first
    # The fitted arcs leave less behind than the search's, so a fainter ring may show now.
    arcs = [e.inversion.lensed_image for band in first.bands.values() for e in band.exposures]
    ring = second_ring(request, images, first.lens, arcs)
    if (margin := ring.ranked[0].margin) > CLEAR:
        return SecondFit(request, notes, first, ring).fit()
    reason = f"The best has a margin of {margin:.1f} in log evidence, and needs {CLEAR:g}."
    first = single().fit() if inner else first
    return replace(
        first,
        flags=[flags.NO_SECOND_SOURCE, *first.flags],
        notes=[note_on(flags.NO_SECOND_SOURCE, reason), *first.notes],
    )


def _prepared(request: Request) -> Iterator[tuple[Image, list[str]]]:
    """Yield each image, aligned, with its marks and its measured noise, and notes on that."""
    for image in aligned_images(request.bands, request.settings.offsets, request.middle):
        own, notes = request.marks.masked(image.aligned), []
        if (n_marked := own.mask.sum() - image.aligned.mask.sum()) > 0:
            notes.append(f"{n_marked} pixels that are marked as neighbours were masked.")
        if request.settings.measure_noise and own.noise_correlation is None:
            own = replaced(own, **measure_noise(own.data, own.noise, ~own.mask, notes)._asdict())
        yield replace(image, aligned=own), notes


def _best_reading(
    request: Request, images: Sequence[Image], bar: Any
) -> tuple[View, list[Candidate]]:
    """Try the likely centres in turn. The first stands unless another has a clearer lens."""
    best, aligned = None, [image.aligned for image in images]
    coordinates = Coordinates(FreeParameters(request.nearer), shift=True)
    for found in views(aligned, request.lights, request.settings.center, request.middle):
        _advance(bar, 1)
        view = replace(found, scene=(scene := replace(found.scene, marks=request.marks)))
        expectation = Expectation(coordinates, scene.center, scene.ellipticity)
        ranked = rank_readings(view, expectation, request.hints)
        if best is None or ranked[0].margin > max(best[1][0].margin, CLEAR):
            best = view, ranked
        winner = ranked[0]
        expected = not request.is_elsewhere(scene.center, winner)
        if (expected and winner.margin > CLEAR) or convinces(winner, OVERWHELMING):
            break
    assert best is not None
    return by_visibilities(aligned, *best, center_is_free=request.settings.center is None)


def _advance(bar: Any, stage: int) -> None:
    bar.set_description_str(_STAGES[stage], refresh=False)
    bar.update(max(stage - bar.n, 0))
