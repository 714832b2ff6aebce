"""What the final fit takes for a neighbour."""

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D

from astropy_semilinear import SIE, SourceGrid, invert
from astropy_semilinear.imaging.light import Blob, MultiGaussian, neighbors_of
from astropy_semilinear.imaging.observation import replaced
from astropy_semilinear.inversion.result import reconstruction_of
from astropy_semilinear.search.final.scene import Arcs, final_scene
from astropy_semilinear.search.scene import plain_scene
from tests import scenes

LENS, SOURCE = SIE(1.0), Gaussian2D(1, 0.4, 0, 0.15, 0.15)


def prepared(image, arcs, **options):
    return final_scene(
        image,
        plain_scene(image, (0, 0), MultiGaussian((0, 0), ())),
        arcs,
        lambda x, y: np.zeros(x.shape, bool),
        fit_light=True,
        find_neighbors=True,
        measure_noise=False,
        brightness=1.0,
        earlier=None,
        **options,
    )


@pytest.mark.parametrize(
    ("x", "y", "height", "is_core"),
    [(1.4, 0, 1.2, True), (1.4, 0, 30, False), (0.9, 0.9, 1.2, False)],
    ids=["on the peak", "outshining it", "beside the image"],
)
def test_a_peak_that_is_left_on_an_image_is_its_core_and_no_neighbour(x, y, height, is_core):
    plain = scenes.quad(LENS, SOURCE)
    solution = reconstruction_of(invert(LENS, plain, SourceGrid(14, 0.08, (0.4, 0)))).solution
    peak = Blob(x, y, 0.09, 0, 0, 0, height)
    image = replaced(plain, data=plain.data + peak.at(plain.x, plain.y))
    scene, notes = prepared(image, Arcs(solution, LENS, 1.0, 1.0, [peak]))
    assert len(scene.light.neighbors) == (not is_core)
    assert any("an image's core" in note for note in notes) == is_core
    there = np.hypot(image.x - x, image.y - y).argmin()
    assert scene.observation.noise.flat[there] > 2 * image.noise.flat[there]


def test_a_companion_that_shows_no_light_gets_some_and_one_that_does_gets_no_more():
    plain = scenes.quad(LENS, SOURCE)
    solution = reconstruction_of(invert(LENS, plain, SourceGrid(14, 0.08, (0.4, 0)))).solution
    seen = Blob(0.9, 0.9, 0.09, 0, 0, 0, 1.2)
    image = replaced(plain, data=plain.data + seen.at(plain.x, plain.y))
    scene, _ = prepared(
        image, Arcs(solution, LENS, 1.0, 1.0, [seen], companions=[(0.9, 0.9), (1.3, -0.3)])
    )
    places = np.array([each[:2] for each in scene.light.neighbors])
    assert places == pytest.approx(np.array([(0.9, 0.9), (1.3, -0.3), (1.3, -0.3)]), abs=0.02)


@pytest.mark.parametrize("find_dust", [True, False])
def test_a_dark_patch_away_from_the_arcs_is_a_part_of_the_light(find_dust):
    plain = scenes.quad(LENS, SOURCE)
    solution = reconstruction_of(invert(LENS, plain, SourceGrid(14, 0.08, (0.4, 0)))).solution
    dust = Blob(-0.6, 1.4, 0.12, 0, 0, 0, -0.2)
    image = replaced(plain, data=plain.data + dust.at(plain.x, plain.y))
    scene, notes = prepared(image, Arcs(solution, LENS, 1.0, 1.0, []), find_dust=find_dust)
    found = [(each.x, each.y, np.sign(each.height)) for each in scene.light.neighbors]
    assert found == [pytest.approx((-0.6, 1.4, -1), abs=0.04)] * find_dust
    assert any("Dark patches" in note for note in notes) == find_dust
    assert not neighbors_of(scene.light)
