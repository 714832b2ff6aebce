"""The scan over Einstein radii, and the time that rivals get."""

import numpy as np
import pytest

from astropy_semilinear import EPL, SIE
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.mass.deflector import Deflector
from astropy_semilinear.search.priors import Expectation
from astropy_semilinear.search.scan import BackProjection
from astropy_semilinear.search.scene import plain_scene
from astropy_semilinear.search.search import Search
from astropy_semilinear.search.verdict import OVERWHELMING, Hints, rank_readings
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
