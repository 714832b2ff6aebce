"""The scan over Einstein radii, and the time that rivals get."""

from dataclasses import replace

import numpy as np
import pytest

from astropy_semilinear import EPL, SIE, Observation, fit_lens
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.mass.deflector import Deflector
from astropy_semilinear.search.candidates import Judge
from astropy_semilinear.search.priors import Expectation
from astropy_semilinear.search.scan import BackProjection
from astropy_semilinear.search.scene import plain_scene
from astropy_semilinear.search.search import Search
from astropy_semilinear.search.verdict import OVERWHELMING, Hints, _Contest, rank_readings
from astropy_semilinear.search.views import View
from tests import scenes

RADII = np.geomspace(0.7, 1.4, 13)


@pytest.mark.parametrize(("slope", "within"), [(2.0, 1e-9), (2.3, 0.15)])
def test_an_octave_scanned_at_once_focuses_as_its_lenses_do_one_by_one(slope, within):
    image = scenes.quad(EPL(1.0, 0.25, 0.6, 0.03, -0.02, slope))
    field = plain_scene(image, (0, 0), None).field(3.0, 1)
    lenses = [Deflector(EPL(radius, 0.25, 0.6, 0.03, -0.02, slope)) for radius in RADII]
    scores, sources = BackProjection(field, (0, 0), RADII, 2.2).focus(lenses[0], lenses[-1])
    each = (
        BackProjection(field, (0, 0), np.array([radius]), 2.2).focus(lens, lens)
        for radius, lens in zip(RADII, lenses)
    )
    alone, places = map(np.concatenate, zip(*each))
    assert scores == pytest.approx(alone, abs=within * alone.max())
    assert RADII[best := scores.argmax()] == pytest.approx(1, abs=0.07)
    assert sources[best] == pytest.approx(places[best], abs=within / 2)


def test_the_rivals_of_an_overwhelming_lens_are_spared_and_the_winner_is_the_same(
    quad, monkeypatch
):
    scene, refined, calls = plain_scene(quad, (0, 0), None), Search.refined, []
    monkeypatch.setattr(Search, "refined", lambda *a, **k: calls.append(1) or refined(*a, **k))
    family = Expectation(Coordinates(FreeParameters(SIE()), shift=True), (0, 0), None)
    quick = rank_readings(View(scene, [scene]), family, Hints())
    n_quick = len(calls)
    thorough = rank_readings(View(scene, [scene]), family, Hints(thorough=True))
    assert n_quick < len(calls) - n_quick
    assert len(quick) > 1
    assert quick[0].margin > OVERWHELMING
    assert quick[0].radius == pytest.approx(thorough[0].radius, rel=0.005)


def test_a_second_look_replaces_a_wrong_winner_and_leaves_a_right_one(quad, monkeypatch):
    scene = plain_scene(quad, (0, 0), None)
    family = Expectation(Coordinates(FreeParameters(SIE()), shift=True), (0, 0), None)
    for radius in (0.5, 1.0):
        first = Judge(family).first(scene.field(2.4, 1), family.point(radius), 0.6, 13)
        first = replace(first, margin=20.0)
        monkeypatch.setattr(_Contest, "_alone", lambda _, first=first: [first])
        winner = rank_readings(View(scene, [scene]), family, Hints())[0]
        assert (winner.solution is first.solution) == (radius == 1)
        assert winner.radius == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_a_thin_jwst_arc_among_neighbours_has_its_published_radius(data_folder):
    folder = data_folder / "cowls/COSJ100047+015023/F277W"
    files = {name: folder / f"{name}.fits" for name in ("noise", "psf")}
    result = fit_lens(Observation.read(folder / "image.fits", pixel_scale=0.06, **files))
    assert result.reliable
    assert result.summary()["einstein_radius"] == pytest.approx(1.616, rel=0.05)
