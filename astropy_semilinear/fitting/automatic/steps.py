"""Prepare the images, search them, and fit what was found."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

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
from .second_ring import second_ring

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
        result = FinalFit(request, images, notes, view, ranked).fit()
        if request.settings.n_sources > 1:
            bar.set_description_str("second source")
            result = _with_second_source(request, images, notes, result)
        bar.update(bar.total - bar.n)
    return result


def _with_second_source(
    request: Request, images: Sequence[Image], notes: Sequence[list[str]], first: Fit
) -> Fit:
    """Return the fit of two sources; or that of the first, with a flag, if no other is seen."""
    if flags.NO_LENS in first.flags:
        return first
    ring = second_ring(first, images, request.lights, request.marks)
    found = ring.ranked[0]
    if found.margin > CLEAR and found.size < ring.radius and are_apart(found.size, ring.radius):
        # The outer ring came first. The lens refers to the inner one, so that is fitted instead.
        settings = replace(request.settings, einstein_radius=found.size, start_is_guess=False)
        inner = replace(request, settings=replace(settings, positions=None))
        view, ranked = _best_reading(inner, ring.images, tqdm(disable=True))
        first = FinalFit(request, ring.images, notes, view, ranked).fit()
        ring = second_ring(first, images, request.lights, request.marks)
    if (margin := ring.ranked[0].margin) > CLEAR:
        return SecondFit(request, notes, ring).fit()
    reason = f"The best has a margin of {margin:.1f} in log evidence, and needs {CLEAR:g}."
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
    return best


def _advance(bar: Any, stage: int) -> None:
    bar.set_description_str(_STAGES[stage], refresh=False)
    bar.update(max(stage - bar.n, 0))
