"""A galaxy's arms and dust, as a random part of its light."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D, Sersic2D
from numpy.testing import assert_allclose
from scipy import ndimage

from astropy_semilinear import SIE, MultiGaussian, fit_lens, invert, read_result
from astropy_semilinear.imaging.light import Blob
from astropy_semilinear.imaging.light_fit import fit_amplitudes
from astropy_semilinear.imaging.mottling import Mottle, MottledLight, with_mottles
from astropy_semilinear.imaging.observation import replaced
from astropy_semilinear.inversion.result import reconstruction_of
from astropy_semilinear.search.final.mottling import measure_mottling
from tests import oracle, scenes

SMOOTH = MultiGaussian((0.1, -0.1), ((0.5, 0, 0), (1.0, 0, 0)))
EMPTY = scenes.quad(source=None, shape=(50, 50), add_noise=False)
DISC = 2 * np.exp(-0.5 * ((EMPTY.x - 0.1) ** 2 + (EMPTY.y + 0.1) ** 2))


@cache
def rough_source():
    """The images need not show it."""
    return reconstruction_of(invert(scenes.TRUTH, scenes.quad(), scenes.GRID)).solution


def measured(image, galaxy=DISC):
    return measure_mottling(image, SMOOTH, galaxy, rough_source())


def blurred(image):
    return ndimage.convolve(image, scenes.PSF, mode="nearest")


def mottled_disc(contrast, seed):
    """A disc that is drawn from the prior. A rough one first shows where the mottles lie."""
    rng = np.random.default_rng(seed)
    rough = blurred(DISC * (1 + 0.3 * ndimage.gaussian_filter(rng.normal(size=DISC.shape), 2)))
    found, mottles = measured(replaced(EMPTY, data=rough))
    shapes = [each.scatter / found * each.at(EMPTY.x - 0.1, EMPTY.y + 0.1) for each in mottles]
    sky = DISC + np.tensordot(rng.normal(0, contrast, len(shapes)), shapes, 1)
    return replaced(EMPTY, data=blurred(sky) + rng.normal(0, scenes.SIGMA, sky.shape))


@pytest.mark.parametrize("contrast", [0.03, 0.2])
def test_the_contrast_of_a_draw_from_the_prior_is_recovered(contrast):
    found = [measured(mottled_disc(contrast, seed))[0] for seed in range(4)]
    assert np.mean(found) == pytest.approx(contrast, rel=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_a_smooth_galaxy_gets_no_mottles(seed):
    assert measured(mottled_disc(0, seed)) == (0, ())


def test_arcs_of_another_shape_than_the_rough_ones_are_no_mottling():
    image = mottled_disc(0, 0)
    arcs = scenes.quad(source=Gaussian2D(1, 0.15, 0.0, 0.07, 0.1), shape=(50, 50), add_noise=False)
    assert measured(replaced(image, data=image.data + arcs.data)) == (0, ())


def test_an_image_without_a_galaxy_gets_no_mottles():
    assert measured(mottled_disc(0.2, 0), 0 * DISC) == (0, ())


def test_the_mottling_does_not_depend_on_the_unit():
    image = mottled_disc(0.1, 0)
    other = replaced(image, data=1e-8 * image.data, noise=1e-8 * image.noise)
    contrast, mottles = measured(image)
    again, scaled = measured(other, 1e-8 * DISC)
    assert again == contrast
    assert_allclose(scaled, np.multiply(mottles, [1, 1, 1, 1e-8]))


@pytest.fixture(scope="module")
def small():
    """An inversion with a few mottles and a neighbour, and its dense equations."""
    mottles = (Mottle(0.9, 0.2, 0.3, 0.02), Mottle(-0.6, 0.7, 0.2, 0.004), Mottle(0, -1, 0.3, 0.1))
    neighbor = Blob(-1.4, -1.0, 0.2, 0, 0, 0, 1.0)
    light = MottledLight((0.1, -0.1), ((0.5, 0, 0),), (), (neighbor,), mottles)
    image = scenes.quad(lens_light=Gaussian2D(0.05, 1.0, 0.1, 0.3, 0.3))
    options = {"regularization": "gradient", "strength": 30.0, "subsampling": 2}
    inversion = invert(scenes.TRUTH, image, scenes.GRID, lens_light=light, **options)

    def seen(profile):
        return scenes.quad(None, profile, add_noise=False, subsampling=1).data.ravel()

    system = reconstruction_of(inversion).solution.system
    source = system.predict(np.eye(system.problem.slots.size, scenes.GRID.n_pixels))
    free = [seen(Gaussian2D(1, 0.1, -0.1, 0.5, 0.5)), np.ones(image.data.size)]
    free += [image.x.ravel(), image.y.ravel(), neighbor.at(image.x, image.y).ravel()]
    held = [seen(Gaussian2D(1, m.x + 0.1, m.y - 0.1, m.sigma, m.sigma)) for m in mottles]
    design = np.vstack([source, np.array(free + held) / scenes.SIGMA])
    prior = np.diag(np.pad([m.scatter**-2 for m in mottles], (len(design) - 3, 0)))
    prior[: len(source), : len(source)] = 30 * oracle.regularization("gradient", scenes.GRID.shape)
    return inversion, design, prior


def test_source_and_reduced_chi2_are_those_of_the_dense_equations(small):
    inversion, design, prior = small
    data, normal = inversion.observation.data.ravel() / scenes.SIGMA, design @ design.T
    unknowns = np.linalg.solve(normal + prior, design @ data)
    assert_allclose(inversion.source.ravel(), unknowns[: inversion.source.size], atol=1e-5)
    freedom = np.trace(np.linalg.solve(normal + prior, normal))
    chi2 = np.square(data - unknowns @ design).sum()
    assert inversion.reduced_chi2 == pytest.approx(chi2 / (data.size - freedom), rel=2e-5)
    assert_allclose(inversion.model_image.ravel(), scenes.SIGMA * unknowns @ design, atol=1e-5)


def test_mock_data_scatter_by_the_noise_and_the_mottles(small):
    inversion, design, _ = small
    band, rng = reconstruction_of(inversion).solution.problem.band, np.random.default_rng(0)
    free = np.linalg.qr(design[-8:-3].T)[0]
    held = design[-3:] - design[-3:] @ free @ free.T
    along = held[-1] / np.linalg.norm(held[-1])
    draws = [band.redrawn(0 * along, 1.0, rng).dataset.data @ along for _ in range(300)]
    scatters = [each.scatter for each in inversion.lens_light.mottles]
    assert np.var(draws) == pytest.approx(1 + np.square(held @ along * scatters).sum(), rel=0.25)


def test_the_search_does_not_let_given_mottles_draw_the_arcs(small):
    image, light = small[0].observation, small[0].lens_light
    smooth = fit_amplitudes(image, with_mottles(light, ()))
    assert_allclose(fit_amplitudes(image, light).residuals, smooth.residuals)


def spiral_lens(seed):
    """A double behind a disc with flocculent arms, and its arcs alone."""
    rng, lens, source = (
        np.random.default_rng(seed),
        SIE(1.1, 0.2, 0.6),
        Gaussian2D(0.8, 0.3, 0.1, 0.08, 0.08),
    )
    arcs = scenes.quad(lens, source, 56, add_noise=False).data
    image = scenes.quad(
        lens, source, 56, seed=rng, lens_light=Sersic2D(0.3, 1, 1.5, 0, 0, 0.2, 0.6)
    )
    arms = ndimage.gaussian_filter(rng.normal(size=image.shape), 2.5)
    disc = Sersic2D(0.3, 1, 1, 0, 0, 0.2, 0.6)(image.x, image.y)
    return replaced(image, data=image.data + blurred(0.15 * disc * arms / arms.std())), arcs


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_source_of_a_spiral_lens_does_not_draw_its_arms(seed):
    (image, arcs), misses = spiral_lens(seed), {}
    for measure in (True, False):
        result = fit_lens(image, einstein_radius=1.1, measure_noise=measure)
        assert any("mottled" in note for note in result.notes) == measure
        misses[measure] = np.square(result.inversion.lensed_image - arcs).sum()
    assert misses[True] < misses[False] / 2


def test_the_file_of_format_version_4_holds_its_mottles_and_repeats():
    old = read_result(Path(__file__).parents[1] / "data/mottled-v4.fits.gz")
    stored = old.inversion
    assert len(stored.lens_light.mottles) > 20
    solution = reconstruction_of(stored).solution
    assert_allclose(solution.source, stored.source.ravel(), atol=1e-4)
    assert_allclose(old.repeat().lens.parameters, old.lens.parameters, atol=5e-3)
