"""The search for subhaloes, on small mocks."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.modeling.models import Gaussian2D
from astropy.table import QTable
from astropy.wcs import WCS
from numpy.testing import assert_allclose

from astropy_semilinear import (
    Multipole,
    Observation,
    PseudoJaffe,
    SemiLinearFitter,
    convergence,
    find_substructure,
    projected_mass,
    read_result,
)
from astropy_semilinear.cli import main
from astropy_semilinear.substructure.refit import Refitter, smooth_family
from astropy_semilinear.substructure.scan import Places, scan, tidal_subhalo
from tests import scenes

SMOOTH = scenes.TRUTH + Multipole(4, 0.01, -0.005, 0.03, -0.02)
SUBHALO = PseudoJaffe(0.06, 0.25, x_0=0.62, y_0=0.85)
SOURCE = Gaussian2D(3, 0.08, 0.03, 0.11, 0.08, 0.4)
REDSHIFTS = {"z_lens": 0.3, "z_source": 2.0}


def fitted(lens, **options):
    observation = scenes.quad(lens, SOURCE, wcs=scenes.sky(), **options)
    fitter = SemiLinearFitter(subsampling=3)
    fitter(scenes.start(), observation)
    return fitter.result


@pytest.fixture(scope="module")
def smooth():
    return fitted(scenes.TRUTH)


@pytest.fixture(scope="module")
def found():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("astropy_semilinear.substructure.subhaloes._MOST_PEAKS", 1)
        return find_substructure(fitted(SMOOTH + SUBHALO), **REDSHIFTS)


@pytest.mark.slow
def test_a_subhalo_is_found_and_weighed(found):
    (row,) = found.candidates
    assert row["significance"] > found.threshold > 3.3
    assert not row["has_light"]
    for key, truth in (("x", 0.62), ("y", 0.85)):
        assert abs(row[key].value - truth) < max(3 * row[key + "_total_err"].value, 0.03) < 0.2
    truth = projected_mass(SUBHALO, 1 * u.kpc, **REDSHIFTS)
    assert abs(row["mass"] - truth) < 3 * row["mass_total_err"] < truth
    assert row["mass_total_err"] > row["mass_err"]
    assert "1 candidate above" in repr(found)


@pytest.mark.slow
def test_the_maps_show_it_too(found):
    radii, significance = np.hypot(found.x, found.y), found.significance.max(axis=0)
    # To first order, a mass inside the ring's other side does about as well. Full fits part them.
    best, correction = np.nanargmax(significance * (radii > 0.7)), found.correction
    assert significance.flat[best] > max(found.threshold, 0.85 * np.nanmax(significance))
    assert np.hypot(found.x.flat[best] - 0.62, found.y.flat[best] - 0.85) < 0.3
    best = np.nanargmax(correction.convergence / correction.convergence_error)
    assert np.hypot(correction.x.flat[best] - 0.62, correction.y.flat[best] - 0.85) < 0.3
    assert 0 < correction.convergence.flat[best] < convergence(SUBHALO, 0.64, 0.85)
    assert correction.log_evidence_gain > 5
    # The ring is more sensitive than its middle.
    ring, middle = found.sensitivity[abs(radii - 1) < 0.1], found.sensitivity[radii < 0.3]
    assert np.median(ring) < np.nanmin(middle) / 2
    assert found.subhalo(1e9, 0, 0).mass(**REDSHIFTS).value == pytest.approx(1e9)


@pytest.mark.slow
def test_files_hold_the_table_the_maps_and_the_fit(found, tmp_path):
    found.write(tmp_path, title="$a_")
    table = QTable.read(tmp_path / "candidates.ecsv")
    assert table["mass"] == found.candidates["mass"]
    with fits.open(tmp_path / "substructure.fits") as hdus:
        assert_allclose(hdus["SENSITIVITY"].data, found.sensitivity.value)
        sky = WCS(hdus["SENSITIVITY"].header)
    column, row = sky.world_to_pixel_values(table["ra"].value, table["dec"].value)
    assert_allclose(np.interp(column, np.arange(len(found.x)), found.x[0]), table["x"].value, 1e-4)
    assert_allclose(np.interp(row, np.arange(len(found.x)), found.y[:, 0]), table["y"].value, 1e-4)
    assert read_result(tmp_path / "substructure-fit.fits").summary() == found.fit.summary()
    with pytest.raises(FileExistsError):
        found.write(tmp_path)
    stored = Path(__file__).parents[1] / "data/substructure-v1"
    assert set(QTable.read(stored / "candidates.ecsv").colnames) <= set(table.colnames)
    with (
        fits.open(stored / "substructure.fits.gz") as old,
        fits.open(tmp_path / "substructure.fits") as new,
    ):
        assert {hdu.name for hdu in old} <= {hdu.name for hdu in new}


def test_the_linear_step_predicts_what_a_full_fit_loses(smooth):
    refitter = Refitter(smooth)
    stage = refitter.first(smooth_family(smooth))
    x, y = np.meshgrid([0.6, 0.7], [0.8, 0.9])
    found = scan(stage.response, Places(x, y, np.ones(x.shape, bool), (0, 0), 1.0))
    sigmas = 5.0
    part = tidal_subhalo(found.masses[1], 1.0, 0.6, 0.8)
    part.einstein_radius *= sigmas / found.expected[1, 0, 0]
    for name in part.param_names:
        getattr(part, name).fixed = True
    lost = refitter.after(stage, stage.family.plus(part)).peak.cost - stage.peak.cost
    assert lost == pytest.approx(sigmas**2 - 2 * sigmas * found.significance[1, 0, 0], rel=0.4)


@pytest.mark.slow
def test_the_command_finds_nothing_in_a_smooth_lens(smooth, tmp_path, capsys):
    smooth.write(tmp_path / "fit.fits")
    assert main(["substructure", str(tmp_path), "-q"]) == 0
    assert "No candidate above" in capsys.readouterr().out
    table = QTable.read(tmp_path / "candidates.ecsv")
    assert (len(table), table["mass"].unit) == (0, u.arcsec**2)
    assert main(["substructure", str(tmp_path), "-q"]) == 2
    assert "exists" in capsys.readouterr().err


def test_bad_input_is_refused(smooth):
    with pytest.raises(ValueError, match="must be a LensFit"):
        find_substructure(smooth.lens)
    with pytest.raises(ValueError, match="both z_lens and z_source"):
        find_substructure(smooth, z_lens=0.3)
    with pytest.raises(ValueError, match="0 < z_lens < z_source"):
        find_substructure(smooth, z_lens=2, z_source=1)


@pytest.mark.slow
def test_the_refitted_lens_keeps_the_offsets_of_the_bands():
    moved = scenes.sky()
    moved.wcs.crpix += [1.5, -1]
    image = scenes.quad(wcs=scenes.sky(), seed=2)
    other = Observation(image.data, noise=image.noise, psf=image.psf, wcs=moved)
    result = scenes.fit([scenes.quad(wcs=scenes.sky()), other])
    assert find_substructure(result).fit.bands[1].offset == pytest.approx([-0.15, 0.1], abs=0.005)
