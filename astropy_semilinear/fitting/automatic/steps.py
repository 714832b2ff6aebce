"""Prepare the images, search them, and fit what was found."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from tqdm.auto import tqdm

from ..._utils.errors import warn
from ..._utils.threads import serial_blas
from ...checks import flags
from ...imaging.bands.alignment import Image, aligned_images
from ...imaging.noise.correlation import measure_noise
from ...imaging.noise.spikes import find_spikes
from ...imaging.observation import Observation, replaced
from ...imaging.points.attached import with_points
from ...imaging.radio.dirty import DirtyImage
from ...inference.coordinates import Coordinates
from ...inference.parameters import FreeParameters
from ...results.fit import Fit
from ...results.report import flagged
from ...search.candidates import CLEAR, OVERWHELMING, Candidate
from ...search.points.images import Configuration, best_configuration
from ...search.points.lenses import find_quasars
from ...search.priors import Expectation
from ...search.radio.contest import by_visibilities
from ...search.search import are_apart
from ...search.standing import convinces, of_each_size, overlooks_galaxy
from ...search.verdict import rank_readings
from ...search.views import View, views
from .final import FinalFit, SecondFit
from .quasar import QuasarFit
from .request import Request
from .second_ring import arcs_of, second_ring, without

# The steps that the progress bar counts.
_STAGES = ("lens light", "search", "final fit")
_REMEDY = (
    "{} images are unresolved, and this fit is only a rough one. Use point_source=True, which is "
    "--point-source on the command line; or False if the source is no point."
)
_NO_POINTS = (
    "No two unresolved images were found that one lens could make, so the source was fitted as "
    "an extended one. Give them as positions."
)
_UNFITTED_ARC = (
    "The arc that is marked at ({:.2f}, {:.2f}) is masked or outside the region, so it has no say."
)
_SPIKES = "Hot pixels or cosmic rays, far sharper than the PSF, were masked: {} in all."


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
        for x, y in request.marks.unfitted_arcs([image.aligned for image in images]):
            warn(note := _UNFITTED_ARC.format(x, y))
            notes[0].append(note)
        asked, found = request.settings.point_source, _quasar(request, images[0].aligned)
        if found:
            _advance(bar, 2)
            doubts = {} if asked else {flags.QUASAR: _REMEDY.format(len(found.spots))}
            result = QuasarFit(request, images, notes, found).fit(doubts)
        else:
            result = _extended(request, images, notes, bar)
        if asked and not found:
            result = flagged(result, flags.NO_POINTS, _NO_POINTS)
        bar.update(bar.total - bar.n)
    return result


def _quasar(request: Request, first: Observation) -> Configuration | None:
    """Return the images of a point. Unless they were asked for, they must be beyond doubt."""
    settings, hints = request.settings, request.hints
    asked = settings.point_source
    can_show = first.psf.size > 1 and not isinstance(first, DirtyImage)
    if asked is False or not can_show or settings.n_sources > 1:
        return None
    given = hints.positions if asked else None
    found = find_quasars(
        first, request.middle, settings.center, hints.radius, given, plain=not asked
    )
    if not found:
        return None
    coordinates = Coordinates(FreeParameters(request.template), shift=True)
    return best_configuration(found, Expectation(coordinates, request.middle, None))


def _extended(
    request: Request, images: Sequence[Image], notes: Sequence[list[str]], bar: tqdm
) -> Fit:
    """Return the fit of one or two extended sources."""
    view, ranked = _best_reading(request, images, bar)
    _advance(bar, 2)
    single = partial(FinalFit, request, images, notes, view, ranked)
    if request.settings.n_sources == 1:
        return single().fit()
    return _both_sources(request, images, notes, _inner_ring(request, images, view, ranked), single)


class _Inner(NamedTuple):
    """The search for the nearer source, in images without the farther one's arcs."""

    images: Sequence[Image]
    view: View
    ranked: list[Candidate]


def _likeliest(ranked: Sequence[Candidate]) -> Candidate:
    """Return a lens that convinces, or else the one with the strongest counter-images.

    A ring counts against the lens of another, so the margins mislead until one is well removed.
    """
    return ranked[0] if convinces(ranked[0], CLEAR) else max(ranked, key=lambda c: c.repeated)


def _pair(request: Request, images: Sequence[Image], view: View, one: Candidate) -> _Inner | None:
    """Return the inner of one ring and a second one, if there is one of another size."""
    ring = second_ring(request, images, one.lens, arcs_of(images, view, one))
    others = [c for c in ring.ranked if c.repeated > CLEAR and are_apart(c.size, one.size)]
    if not others:
        return None
    other = _likeliest(others)
    inner, outer = sorted((one.size, other.size))
    arcs = ring.arcs if outer == one.size else arcs_of(images, ring.view, other)
    hints: dict[str, Any] = {"einstein_radius": inner, "start_is_guess": False, "positions": None}
    bare = without(images, arcs, rough=True)
    nearer = replace(request, settings=replace(request.settings, **hints))
    view, ranked = _best_reading(nearer, bare, tqdm(disable=True))
    ranked = [c for c in ranked if c.size < outer and are_apart(c.size, outer)]
    return _Inner(bare, view, ranked) if ranked else None


def _inner_ring(
    request: Request, images: Sequence[Image], view: View, ranked: list[Candidate]
) -> _Inner | None:
    """Return the inner of two rings, if it convinces once the other is taken out.

    A better lens for one leaves less of it behind, so the two take turns for as long as they gain.
    One lens may draw parts of both rings, so each size is a start until one is beyond doubt.
    """
    best = None
    for start in of_each_size([_likeliest(ranked), *ranked]):
        own, one = view, start
        while pair := _pair(request, images, own, one):
            if best and pair.ranked[0].margin < best.ranked[0].margin + CLEAR:
                break
            best, own, one = pair, pair.view, _likeliest(pair.ranked)
        if convinces(ranked[0], OVERWHELMING) or (best and convinces(best.ranked[0], OVERWHELMING)):
            break
    return best if best and convinces(best.ranked[0], CLEAR) else None


def _both_sources(
    request: Request,
    images: Sequence[Image],
    notes: Sequence[list[str]],
    inner: _Inner | None,
    single: Callable[[], FinalFit],
) -> Fit:
    """Return the fit of two sources; or the ``single`` one, with a flag, if no other is seen."""
    final = FinalFit(request, inner.images, notes, inner.view, inner.ranked) if inner else single()
    first = final.fit()
    if flags.NO_LENS in first.flags and not inner:
        return first
    # The fitted arcs leave less behind than the search's, so a fainter ring may show now.
    arcs = [e.inversion.lensed_image for band in first.bands.values() for e in band.exposures]
    ring = second_ring(request, images, first.lens, arcs)
    if (margin := ring.ranked[0].margin) > CLEAR:
        return SecondFit(request, notes, first, ring).fit()
    reason = f"The best has a margin of {margin:.1f} in log evidence, and needs {CLEAR:g}."
    return flagged(single().fit() if inner else first, flags.NO_SECOND_SOURCE, reason)


def _prepared(request: Request) -> Iterator[tuple[Image, list[str]]]:
    """Yield each image, aligned, with its marks, its measured noise and no spikes, and notes."""
    for image in aligned_images(request.bands, request.settings.offsets, request.middle):
        own, notes = request.marks.masked(with_points(image.aligned, None)), []
        if (n_marked := own.mask.sum() - image.aligned.mask.sum()) > 0:
            notes.append(f"{n_marked} pixels that are marked as neighbours were masked.")
        if request.settings.measure_noise and own.noise_correlation is None:
            own = replaced(own, **measure_noise(own.data, own.noise, ~own.mask, notes)._asdict())
        is_exposed = request.settings.measure_noise and not isinstance(own, DirtyImage)
        if is_exposed and (spikes := find_spikes(own)).any():
            own = own.with_mask(spikes)
            notes.append(_SPIKES.format(spikes.sum()))
        yield replace(image, aligned=own), notes


def _best_reading(
    request: Request, images: Sequence[Image], bar: tqdm
) -> tuple[View, list[Candidate]]:
    """Try the likely centres in turn. The first stands unless another has a clearer lens.

    A view without a galaxy stands only for want of another, if its own lens turns out to have one.
    """
    aligned = [image.aligned for image in images]
    best: tuple[View, list[Candidate]] | None = None
    fallback = best
    coordinates = Coordinates(FreeParameters(request.nearer), shift=True)
    for found in views(aligned, request.lights, request.settings.center, request.middle):
        _advance(bar, 1)
        view = replace(found, scene=(scene := replace(found.scene, marks=request.marks)))
        expectation = Expectation(coordinates, scene.center, scene.ellipticity)
        ranked, plain = rank_readings(view, expectation, request.hints)
        if overlooks_galaxy(winner := ranked[0]):
            fallback = fallback or (view, ranked)
            continue
        if best is None or winner.margin > max(best[1][0].margin, CLEAR):
            best = view, ranked
        # A companion's trial can make up for a wrong centre, so a win that needs one is in doubt.
        expected = convinces(plain, CLEAR) and not request.is_elsewhere(scene.center, winner.size)
        if convinces(winner, CLEAR if expected else OVERWHELMING):
            break
    best = best or fallback
    assert best is not None
    return by_visibilities(aligned, *best, center_is_free=request.settings.center is None)


def _advance(bar: tqdm, stage: int) -> None:
    bar.set_description_str(_STAGES[stage], refresh=False)
    bar.update(max(stage - bar.n, 0))
