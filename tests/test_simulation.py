"""The simulator, and Table 1 of Warren & Dye (2003)."""

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Gaussian2D
from lenstronomy.Data.imaging_data import ImageData
from lenstronomy.Data.psf import PSF
from lenstronomy.ImSim.image_model import ImageModel
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LightModel.light_model import LightModel
from lenstronomy.Util.simulation_util import data_configure_simple
from numpy.testing import assert_allclose, assert_array_equal

from astropy_semilinear import SemiLinearWarning, invert, paper_ring, simulate, to_lenstronomy
from tests import scenes

# Source pixel, image S/N, PSF FWHM and N_lambda of each row; the paper's S/N and rms where
# they do not hang on nearly singular modes.
ROWS = [
    (0.05, 60, 0.08, None),
    (0.05, 30, 0.08, None),
    (0.05, 60, 0, None),
    (0.05, 60, 0.16, None),
    (0.025, 60, 0.08, None),
    (0.05, 60, 0.08, 1),
    (0.05, 60, 0.08, 2),
    (0.025, 60, 0.08, 1),
    (0.025, 60, 0.08, 3),
    (0.025, 60, 0.08, 5),
]
PUBLISHED = {
    1: (79.9, 0.082),
    2: (40.6, 0.163),
    3: (111.2, 0.040),
    4: (24.6, 0.252),
    6: (111.8, 0.031),
    7: (120.8, 0.028),
}


def test_table_1_is_reproduced():
    snr, rms = {}, {}
    for row, (pixel, level, fwhm, n_lambda) in enumerate(ROWS, 1):
        ring = paper_ring(
            source_pixel_scale=pixel, snr=level, psf_fwhm=fwhm, interpolation="nearest"
        )
        form = "gradient" if n_lambda else None
        inversion = invert(
            ring.lens, ring.observation, ring.grid, regularization=form, n_lambda=n_lambda
        )
        miss = (inversion.source - ring.source_pixels).ravel()
        snr[row], rms[row] = inversion.snr(ring.box), np.sqrt(np.mean(miss**2))
        if form is None:
            for chi2, dof in (
                (inversion.chi2, inversion.dof),
                (miss @ inversion.curvature @ miss, miss.size),
            ):
                assert abs(chi2 - dof) < 2.5 * np.sqrt(2 * dof)
    for row, published in PUBLISHED.items():
        assert (snr[row], rms[row]) == pytest.approx(published, rel=0.35)
    assert rms[2] == pytest.approx(2 * rms[1])
    assert rms[5] > 5 * rms[1]
    assert rms[5] > rms[8] > rms[9] > rms[10]
    assert snr[5] < snr[8] < snr[9] < snr[10]


@pytest.mark.filterwarnings("ignore:`axes` should not be `None`")  # lenstronomy's own call of numpy
def test_a_mock_agrees_with_lenstronomys():
    names, kwargs = to_lenstronomy(scenes.TRUTH)
    model = ImageModel(
        ImageData(**data_configure_simple(50, 0.1)),
        PSF("PIXEL", kernel_point_source=scenes.PSF),
        LensModel(names),
        LightModel(["GAUSSIAN"]),
        kwargs_numerics={"supersampling_factor": 4},
    )
    theirs = model.image(kwargs, [{"amp": 1, "sigma": 0.1, "center_x": 0.08, "center_y": 0.03}])
    ours = scenes.quad(source=Gaussian2D(1, 0.08, 0.03, 0.1, 0.1), shape=50, add_noise=False).data
    assert_allclose(ours, theirs * 2 * np.pi, atol=1e-4)


def test_noise_is_seeded_and_has_the_asked_level(ring):
    exact = paper_ring(add_noise=False).observation
    assert exact.data[exact.fitted].sum() / np.linalg.norm(
        exact.noise[exact.fitted]
    ) == pytest.approx(60)
    assert np.std((ring.observation.data - exact.data) / exact.noise) == pytest.approx(1, abs=0.03)
    assert_array_equal(paper_ring().observation.data, ring.observation.data)
    with pytest.raises(ValueError, match="either noise or snr"):
        simulate(None, None, 5, pixel_scale=1)


@pytest.mark.parametrize(("noise", "factor"), [(1 * u.nJy, 1000), (1.0, 1)])
def test_all_parts_of_a_mock_are_brought_to_one_unit(noise, factor):
    def image(source, light, flux, noise):
        parts = {"lens_light": Gaussian2D(light), "point_source": (0.05, 0.0, flux)}
        return scenes.quad(source=source, noise=noise, add_noise=False, **parts).data

    mixed = image(lambda x, y: scenes.SOURCE(x, y) * u.uJy, 300 * u.nJy, 0.002 * u.mJy, noise)
    assert_allclose(mixed, factor * image(scenes.SOURCE, 0.3, 2.0, 1.0), rtol=1e-9)


def test_a_unit_that_cannot_be_converted_brings_a_warning_and_no_unit_brings_none(quad):
    def mock(unit):
        return scenes.quad(
            source=lambda x, y: scenes.SOURCE(x, y) * unit, noise=scenes.SIGMA * u.Jy
        )

    assert_allclose(mock(u.one).data, quad.data)
    with pytest.warns(SemiLinearWarning, match="does not suit Jy"):
        mock(u.K)
    with pytest.raises(ValueError, match="source is in K, which does not suit Jy"):
        scenes.quad(source=Gaussian2D(1 * u.K), noise=1 * u.Jy)


def test_a_source_with_units_gives_the_same_image(quad):
    widths = [0.08, 0.03, 0.11, 0.08] * u.arcsec
    source = Gaussian2D(1000 * u.mJy, *widths.to(u.mas), 0.4 * u.rad)
    mock = scenes.quad(source=source, noise=scenes.SIGMA * u.Jy)
    assert mock.unit == u.Jy
    assert_allclose(mock.data, quad.data, atol=1e-12)
