import json
import runpy
import shutil
from pathlib import Path

import asdf
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.modeling.models import Gaussian2D
from astropy.table import QTable
from astropy.wcs import WCS
from coolest.api.composable_models import (
    ComposableLensModel,
    ComposableLightModel,
    ComposableMassModel,
)
from coolest.api.util import get_coolest_object
from matplotlib.backend_bases import MouseEvent
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from regions import Regions
from scipy.signal import fftconvolve

from astropy_semilinear import (
    EPL,
    NIE,
    SIE,
    ExternalShear,
    MassSheet,
    SemiLinearWarning,
    SourceGrid,
    __version__,
    convergence,
    read_result,
)
from astropy_semilinear.imaging.observation import frame_of
from tests import scenes

STORED = Path(__file__).parents[1] / "data"
KNOT = (0.15, -0.1)
WCS_TURNED = scenes.sky(degrees=40, mirrored=True)


@pytest.fixture(scope="module")
def result():
    """With a turned WCS, units, a region, lens light, and a compact source off centre."""
    mock = scenes.quad(
        source=Gaussian2D(2, *KNOT, 0.05, 0.05),
        wcs=WCS_TURNED,
        noise=0.02 * u.MJy / u.sr,
        lens_light=scenes.GALAXY,
        gain=500.0,
        subsampling=8,
    )
    lens = (
        SIE(1.0, 0.25, 34 * u.deg, 0.03, -0.02, fixed={"x_0": True}, name="a <b> $c")
        + ExternalShear()
    )
    grid = SourceGrid((11, 15), 0.05, (0.2, -0.1))
    return scenes.fit(
        mock.with_region(mock.annulus(0, 1.9).to_sky(WCS_TURNED)),
        lens,
        grid,
        lens_light=True,
        strength="evidence",
    )


@pytest.fixture
def saved(result, tmp_path):
    result.write(tmp_path / "fit.fits")
    return tmp_path / "fit.fits"


def test_a_result_comes_back_whole(result, saved, tmp_path):
    read_result(saved).write(tmp_path / "again.fits")
    back = read_result(tmp_path / "again.fits")
    assert back.summary() == result.summary()
    assert (back.settings, back.version) == (result.settings, __version__)
    assert_array_equal(back.lens.parameters, result.lens.parameters)
    assert (dict(back.lens.fixed), dict(back.lens.bounds)) == (
        dict(result.lens.fixed),
        dict(result.lens.bounds),
    )
    assert back.lens[0].name == "a <b> $c"
    assert back.lens.theta_0.unit == u.deg
    assert back.lens.ellip_0.std == result.lens.ellip_0.std
    for name in ("source", "source_error", "model_image", "residuals"):
        assert_array_equal(getattr(back.inversion, name), getattr(result.inversion, name))
    assert back.inversion.source.unit == u.MJy / u.sr
    assert_array_equal(
        back.observation.with_region(back.observation.region).fitted, result.observation.fitted
    )
    assert_allclose(back.full_covariance, result.full_covariance, atol=1e-12)
    assert back.magnification() == pytest.approx(result.magnification())
    assert_allclose(back.repeat().lens.parameters, result.lens.parameters, atol=1e-9)


def test_array_plot_and_wcs_put_the_source_in_the_same_place(result, saved):
    grid, source = result.inversion.grid, result.inversion.source.value
    peak = source.argmax()
    assert (grid.x[peak], grid.y[peak]) == pytest.approx(KNOT, abs=0.03)
    with fits.open(saved, checksum=True) as hdus:
        hdus.verify("exception")
        on_sky = WCS(hdus["SOURCE"].header).pixel_to_world(
            *np.unravel_index(hdus["SOURCE"].data.argmax(), source.shape)[::-1]
        )
        assert (
            WCS(hdus["MODEL"].header)
            .pixel_to_world(3, 5)
            .separation(WCS_TURNED.pixel_to_world(3, 5))
            .arcsec
            < 1e-5
        )
    east, north = WCS_TURNED.pixel_to_world(21.5, 19.5).spherical_offsets_to(on_sky)
    assert (-east.arcsec, north.arcsec) == pytest.approx((grid.x[peak], grid.y[peak]), abs=1e-5)
    figure = result.plot(title=r"$\nonsense{ <b>", figure=Figure())
    figure.draw_without_rendering()
    titles = {axes.get_title(): axes for axes in figure.axes}
    assert {
        "Data",
        "Data minus lens light",
        "Model of the lensed source",
        "Residuals",
        "Source",
    } <= set(titles)
    axes = titles["Source"]
    event = MouseEvent("", figure.canvas, *axes.transData.transform((grid.x[peak], grid.y[peak])))
    assert axes.images[0].get_cursor_data(event) == source.max()


def test_a_file_is_not_overwritten_unless_asked_nor_spoiled_by_a_failure(
    result, saved, monkeypatch
):
    before = saved.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        result.write(saved)

    def disk_full(self, path, **options):
        Path(path).write_bytes(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(fits.HDUList, "writeto", disk_full)
    with pytest.raises(OSError, match=r"Cannot write .*fit\.fits: No space"):
        result.write(saved, overwrite=True)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_newer_foreign_or_damaged_file_is_named(saved, tmp_path):
    with fits.open(saved) as hdus:
        hdus[:-1].writeto(tmp_path / "cut.fits")
    with pytest.raises(ValueError, match="damaged"):
        read_result(tmp_path / "cut.fits")
    fits.setval(saved, "SLFORMAT", value=99)
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        read_result(saved)
    with pytest.raises(ValueError, match="not a result"):
        read_result(scenes.write_fits(tmp_path / "image.fits", SCI=np.ones((3, 3))))


@pytest.mark.parametrize(
    "changes",
    [
        {b'"ExternalShear"': b'"planted.Shear"'},
        {b'"ExternalShear"': b'"planted.Shear"', b'"built_in": true': b'"built_in":false'},
        {b'"TRFLSQFitter"': b'"planted.Trap"'},
    ],
)
def test_a_class_named_in_a_file_is_never_imported(saved, tmp_path, monkeypatch, changes):
    trace = tmp_path / "ran"
    (tmp_path / "planted.py").write_text(f"open({str(trace)!r}, 'w').close()\nShear = Trap = dict")
    monkeypatch.syspath_prepend(tmp_path)
    for old, new in changes.items():
        assert old in saved.read_bytes()
        saved.write_bytes(saved.read_bytes().replace(old, new))
    with pytest.raises(ValueError, match=r"damaged|pass its class|repeat it with"):
        read_result(saved).repeat()
    assert not trace.exists()
    runpy.run_module("planted")  # this is what running it would have left
    assert trace.exists()


def test_the_file_of_format_version_1_opens(tmp_path):
    old = read_result(shutil.copy(STORED / "result-v1.fits.gz", tmp_path))
    stored = json.loads((STORED / "summary-v1.json").read_text())
    assert {key: old.summary()[key] for key in stored} == stored
    assert np.nansum(old.inversion.residuals**2) == pytest.approx(old.inversion.chi2)
    assert_allclose(
        np.sqrt(old.inversion.covariance.diagonal()),
        old.inversion.source_error.value.ravel(),
        rtol=1e-6,
    )


def test_the_summary_is_json_text_html_and_a_table(result):
    summary = result.summary()
    assert json.loads(json.dumps(summary, allow_nan=False)) == summary
    assert repr(result).startswith("einstein_radius ")
    assert "+/-" in repr(result).splitlines()[0]
    summary["notes"].append("<script>")
    assert "&lt;script&gt;" in summary._repr_html_()
    row = summary.to_table()[0]
    assert row["einstein_radius"] == summary["einstein_radius"] * u.arcsec
    assert row["ra"] == result.center.ra


def test_curves_and_region_save_for_ds9_on_the_sky(result, tmp_path):
    result.write_regions(tmp_path / "fit.reg")
    tagged = {region.meta["tag"][0]: region for region in Regions.read(tmp_path / "fit.reg")}
    assert set(tagged) == {"fitted region", "critical curve", "caustic"}
    assert_array_equal(
        result.observation.with_region(tagged["fitted region"]).fitted, result.observation.fitted
    )
    east, north = WCS_TURNED.pixel_to_world(21.5, 19.5).spherical_offsets_to(
        tagged["critical curve"].vertices
    )
    assert_allclose(convergence(result.lens, -east, north), 0.5, atol=0.03)


@pytest.mark.parametrize("upright", [True, False])
def test_coolest_loads_an_export_and_computes_the_same_lens_and_source(
    result, quad, tmp_path, upright
):
    fit = scenes.fit(quad, EPL(*scenes.start().parameters) + ExternalShear()) if upright else result
    fit.write_coolest(tmp_path / "out", z_lens=0.3, z_source=2.0)
    document = get_coolest_object(str(tmp_path / "out/coolest"), verbose=False)
    x, y = np.random.default_rng(0).uniform(-2, 2, (2, 40))
    mass = ComposableMassModel(document, str(tmp_path / "out"), entity_selection=[0, 1])
    assert_allclose(mass.evaluate_deflection(x, y), fit.lens(x, y), atol=1e-8)
    grid, light = (
        fit.inversion.grid,
        ComposableLightModel(document, str(tmp_path / "out"), entity_selection=[2]),
    )
    ours = np.asarray(fit.inversion.source).ravel()
    theirs = light.evaluate_surface_brightness(grid.x, grid.y)
    assert_allclose(theirs, ours, atol=0.1 * ours.max())  # it rounds the kinks at our nodes
    data = fits.getdata(tmp_path / "out/coolest_data.fits")
    arcs = (fit.observation.data - fit.inversion.lens_light_image)[fit.observation.fitted]
    assert data.sum() == pytest.approx(arcs.sum(), rel=1e-12 if upright else 0.01)
    with pytest.raises(FileExistsError):
        fit.write_coolest(tmp_path / "out")


@pytest.mark.parametrize(
    "options",
    [
        {"center": (19.3, 22.1)},
        {"center": (19.5, 21.5)},
        {"shape": (39, 46)},
        {"wcs": scenes.sky(degrees=90, mirrored=True)},
        {"wcs": WCS_TURNED, "noise": 2e-22 * u.Jy},
        {"wcs": scenes.sky(degrees=20, stretch=1.3), "psf": 0.2},
    ],
)
def test_coolest_gets_our_chi2_and_our_unit(tmp_path, options):
    lopsided = np.array([[0, 1, 0], [2, 9, 2], [0, 1, 0]]) + 2 * np.eye(3)
    psf, factor = fftconvolve(scenes.PSF, lopsided), 1e-20 if "noise" in options else 1
    mock = scenes.quad(source=lambda x, y: factor * scenes.SOURCE(x, y), **{"psf": psf} | options)
    fit = scenes.fit(mock, strength=30 / factor**2, subsampling=5)
    fit.write_coolest(tmp_path)
    document = get_coolest_object(str(tmp_path / "coolest"), verbose=False)
    model = ComposableLensModel(
        document, str(tmp_path), {"entity_selection": [1]}, {"entity_selection": [0]}
    )
    assert np.square(model.model_residuals()[0]).sum() == pytest.approx(
        fit.inversion.chi2, rel=0.02
    )
    unit = mock.unit and mock.unit.to_string()
    assert (
        document.meta["unit"] == fits.getheader(tmp_path / "coolest_data.fits").get("BUNIT") == unit
    )


def test_coolest_gets_flat_source_pixels_in_their_place(quad, tmp_path):
    fit = scenes.fit(quad, grid=scenes.SourceGrid(14, 0.06, (0.06, 0.03), "nearest"), subsampling=5)
    fit.write_coolest(tmp_path)
    document = get_coolest_object(str(tmp_path / "coolest"), verbose=False)
    light = ComposableLightModel(document, str(tmp_path), entity_selection=[1])
    x, y = np.mgrid[-0.5:0.6:0.002, -0.5:0.6:0.002].reshape(2, -1)
    ours = fit.inversion.grid.evaluate(fit.inversion.source, x, y)
    middles = [np.average([x, y], 1, s) for s in (ours, light.evaluate_surface_brightness(x, y))]
    assert_allclose(*middles, atol=0.002)


def test_the_file_of_format_version_2_opens_and_repeats(tmp_path):
    old = read_result(shutil.copy(STORED / "fitter-v2.fits.gz", tmp_path))
    assert old.observation.psf_effective
    assert frame_of(old.observation).offset == (6, 5)
    assert_allclose(old.observation.noise_correlation, scenes.DRIZZLE)
    assert len(old.samples.table) == 40
    assert old.error_budget()["axis_ratio"][0] > old.summary()["axis_ratio_err"]
    assert_allclose(old.repeat().lens.parameters, old.lens.parameters, atol=1e-3)


def test_the_files_of_several_bands_open_and_repeat(tmp_path):
    old = read_result(shutil.copy(STORED / "bands-v3.fits.gz", tmp_path))
    assert [len(band.exposures) for band in old.bands.values()] == [1, 2]
    table, stored = old.band_table(), QTable.read(STORED / "bands-v1.ecsv")
    for key in ("flux", "ab_magnitude", "magnification_total_err", "offset_x"):
        assert u.allclose(table[key], stored[key], rtol=1e-6)
    assert_allclose(old.repeat().lens.parameters, old.lens.parameters, atol=1e-3)


def test_models_save_to_asdf_with_constraints_and_errors(result, tmp_path):
    lens = (
        result.lens
        + NIE(0.2, core_radius=50 * u.mas, bounds={"ellip": (None, None)})
        + EPL(0.1, slope=2.2, fixed={"slope": True})
        + MassSheet(0.1, fixed={"kappa": False})
        + MassSheet(0.05)
    )
    asdf.AsdfFile({"lens": lens}).write_to(tmp_path / "lens.asdf")
    with asdf.open(tmp_path / "lens.asdf") as file:
        back = file["lens"]
    assert back(0.3, 0.8) == lens(0.3, 0.8)
    assert (dict(back.fixed), dict(back.bounds)) == (dict(lens.fixed), dict(lens.bounds))
    assert back.einstein_radius_0.std == result.lens.einstein_radius_0.std
    with pytest.warns(SemiLinearWarning, match="cannot hold a tie"):
        asdf.AsdfFile({"lens": SIE(tied={"y_0": lambda m: m.x_0})}).write_to(tmp_path / "tied.asdf")


def test_the_asdf_file_of_version_1_opens():
    with asdf.open(STORED / "lens-v1.asdf") as file:
        assert_allclose(
            file["lens"].parameters,
            [1.2, 0.2, 30, 0, 0, 0.5, 0, 0, 0, 0, 0.1, 0.3, 0, 0, 0, 0, 2.1, 0.01, 0.02],
        )
        assert file["lens"].theta_0.unit == u.deg
