"""Visibilities from arrays, tables and UVFITS."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.modeling.models import Gaussian2D
from astropy.table import QTable, Table
from astropy.utils import iers

from astropy_semilinear import SIE, SourceGrid, Visibilities, fit_lens, simulate_visibilities
from tests import scenes

U, V, DATA = np.array([1e5, 2e5, 3e5]), np.array([-1e5, 0, 5e4]), np.array([1 + 1j, 2j, 3])


def test_channels_flags_and_weights():
    metres, hertz = np.array([100.0, 200]) * units.m, [100, 200, 300] * units.GHz
    weights, flags = [[4, 4, 0], [1, -1, 1]], [[0, 1, 0], [0, 0, 0]]
    data = np.arange(6).reshape(2, 3) * 1j * units.mJy
    found = Visibilities(
        metres, -metres, data, inverse_variance=weights, flags=flags, frequency=hertz
    )
    assert found.u == pytest.approx(np.array([1, 2, 6]) * 1e13 / 299792458)
    assert (list(found.data), list(found.noise), found.unit) == ([0, 3j, 5j], [0.5, 1, 1], "mJy")
    assert "3 flagged" in found.notes[0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"data": DATA.real}, "must be complex"),
        ({"u": U[:2]}, "u has shape"),
        ({"u": U * units.m}, "frequency"),
        ({"noise": None}, "either noise"),
        ({"noise": 1 + 1j}, "must be real"),
        ({"noise": -1}, "Every visibility"),
        ({"primary_beam": -3}, "primary_beam"),
        ({"phase_center": (1, 2)}, "SkyCoord"),
    ],
)
def test_bad_input_names_its_cause(changes, words):
    with pytest.raises(ValueError, match=words):
        Visibilities(**{"u": U, "v": V, "data": DATA, "noise": 1} | changes)


def test_baselines_in_metres_without_a_unit_are_noticed():
    with pytest.raises(ValueError, match="in wavelengths"):
        fit_lens(Visibilities(U / 1e3, V / 1e3, DATA, noise=1))


@pytest.mark.parametrize("name", ["a.fits", "a.ecsv", "a.csv", "a.txt"])
def test_tables(tmp_path, name):
    table = Table({"U": U, "V": V, "Re": DATA.real, "Im": DATA.imag, "weight": [4.0, 0, 1]})
    table.write(tmp_path / name, format="ascii.commented_header" if "txt" in name else None)
    found = Visibilities.read(tmp_path / name, conjugate=True)
    assert (list(found.u), list(found.data), list(found.noise)) == (
        [1e5, 3e5],
        [1 - 1j, 3],
        [0.5, 1],
    )


def test_a_table_from_a_spreadsheet_and_one_with_channels(tmp_path):
    text = "# ALMA\r\nu;v;real;imag;sigma\r\n1,5e5;2e5;0,5;-1;2\r\n;;;;\r\n"
    (tmp_path / "a.csv").write_bytes(text.encode("utf-16"))
    found = Visibilities.read(tmp_path / "a.csv")
    assert (found.u[0], found.data[0], len(found)) == (1.5e5, 0.5 - 1j, 1)
    columns = {"u": [3] * units.m, "v": [4] * units.m, "data": [[1j, 2j]], "sigma": [1]}
    table = QTable(columns | {"frequency": [[1, 2.99792458]] * units.GHz})
    assert Visibilities.read(table, channels=[1]).u == pytest.approx([30])
    with pytest.raises(ValueError, match="needs the columns"):
        Visibilities.read(Table({"u": [1], "v": [2]}))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_uvfits_from_pyuvdata_gives_the_lens_and_not_its_mirror_image(tmp_path, monkeypatch):
    """No sign is ours: pyuvdata phases a point at each image's sky position to one centre."""
    pyuvdata, start = pytest.importorskip("pyuvdata"), fits.GroupData.__new__

    def unpadded(cls, *values, parnames=None, **options):
        """pyuvdata pads these names with spaces, on which astropy 8 fails."""
        return start(cls, *values, parnames=parnames and [n.strip() for n in parnames], **options)

    monkeypatch.setattr(fits.GroupData, "__new__", unpadded)
    site, rng = EarthLocation.from_geodetic(-67.75, -23.02, 5000), np.random.default_rng(1)
    telescope = pyuvdata.Telescope.new(
        name="array",
        location=site,
        antenna_positions=dict(enumerate(rng.normal(0, 350, (16, 3)))),
        instrument="array",
        mount_type="alt-az",
        feed_array=["x", "y"],
        x_orientation="east",
        update_from_known=False,
    )
    center = SkyCoord(70, -30, unit="deg")
    with iers.conf.set_temp("auto_download", value=False):
        blank = pyuvdata.UVData.new(
            freq_array=np.array([2.3e11, 2.32e11]),
            polarization_array=np.array([-5, -6]),
            times=2458849.6 + np.linspace(-0.08, 0.08, 4),
            telescope=telescope,
            antpairs=[(a, b) for a in range(16) for b in range(a)],
            do_blt_outer=True,
            empty=True,
            vis_units="Jy",
        )
        blank.phase(ra=center.ra.rad, dec=center.dec.rad, cat_name="lens")
        whole, points = blank.copy(), {(0.9, 0.5): 2.0, (-0.4, -0.8): 1.0, (-0.7, 0.6): 0.5}
        for (x, y), flux in points.items():
            one, at = blank.copy(), center.spherical_offsets_by(-x * units.arcsec, y * units.arcsec)
            one.phase(ra=at.ra.rad, dec=at.dec.rad, cat_name="point")
            one.data_array[:] = flux
            one.phase(ra=center.ra.rad, dec=center.dec.rad, cat_name="lens")
            whole.data_array += one.data_array
        whole.flag_array[:], whole.nsample_array[:] = False, 2.0
        whole.flag_array[0], whole.data_array[0] = True, 1e6
        whole.write_uvfits(str(tmp_path / "a.uvfits"))
    found = Visibilities.read(tmp_path / "a.uvfits")
    assert (len(found), found.unit, found.noise[0]) == (2 * 479, "Jy", 0.5)
    assert found.phase_center.separation(center).arcsec < 1e-4
    assert len(Visibilities.read(tmp_path / "a.uvfits", channels=[1])) == 479
    turns = np.pi / 180 / 3600 * np.array([-found.u, found.v])
    exact = sum(flux * np.exp(-2j * np.pi * np.dot(xy, turns)) for xy, flux in points.items())
    assert found.data == pytest.approx(exact, abs=0.02)

    # With the sign settled, a lens goes the same way: pyuvdata's data are our conjugates or not.
    same = np.allclose(whole.data_array[1:, :, 0].ravel(), found.data, atol=1e-4)
    lens = SIE(1.0, 0.25, 0.6, 0.3, -0.2)
    source = Gaussian2D(1, 0.38, -0.17, 0.11, 0.08, 0.4)
    mock = simulate_visibilities(lens, source, found.u, found.v, noise=0.02, seed=1, size=4)
    whole.data_array[1:] = (mock.data if same else mock.data.conj()).reshape(479, 2, 1)
    whole.nsample_array[:] = 0.02**-2 / 2
    with iers.conf.set_temp("auto_download", value=False):
        whole.write_uvfits(str(tmp_path / "lens.uvfits"))
    read = Visibilities.read(tmp_path / "lens.uvfits")
    result = scenes.fit(read, SIE(0.97, 0.2, 0.5, 0.28, -0.2), SourceGrid(14, 0.06, (0.38, -0.17)))
    assert result.lens.parameters == pytest.approx(lens.parameters, abs=0.03)
    assert result.center.ra < center.ra
    assert result.center.dec < center.dec
