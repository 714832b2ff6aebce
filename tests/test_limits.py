"""What is too large is refused before it is read or made."""

import gzip
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from astropy_semilinear import AdaptiveGrid, Observation, SourceGrid, simulate
from astropy_semilinear.io.catalog import read_catalog
from tests import scenes

SIDE = 30_000


@contextmanager
def refused(message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            yield
        assert tracemalloc.get_traced_memory()[1] < 3e7
    finally:
        tracemalloc.stop()


@pytest.fixture
def header():
    header = fits.PrimaryHDU(np.zeros((1, 1), dtype=np.uint8)).header
    header.update(NAXIS1=SIDE, NAXIS2=SIDE)
    return header.tostring().encode()


def test_a_mosaic_is_refused_whole_and_read_in_part(tmp_path, header):
    with (path := tmp_path / "a.fits").open("wb") as file:
        file.write(header)
        file.truncate(len(header) + SIDE**2)  # a hole, which takes no room on the disk
    assert Observation.read(path, pixel_scale=0.1, noise=1, size=5).shape == (50, 50)
    for size in (None, 2000):
        with refused(r"0,000 x \d0,000 pixels, and the limit is 50,000,000.*--size"):
            Observation.read(path, pixel_scale=0.1, size=size)


def test_a_gzipped_mosaic_is_refused_from_its_header_alone(tmp_path, header):
    (path := tmp_path / "a.fits.gz").write_bytes(gzip.compress(header))
    with refused("the limit is"):
        Observation.read(path, pixel_scale=0.1)


def test_a_large_array_is_not_copied():
    with refused("data has 30,000 x 30,000"):
        Observation(np.broadcast_to(np.float32(0), (SIDE, SIDE)), pixel_scale=0.1)
    with refused("30,000 x 30,000"):
        simulate(None, None, SIDE, noise=1, pixel_scale=0.1)


def test_a_large_grid_is_not_built(quad):
    with refused("4,000,000 source pixels.*1,000,000 at most.*fewer"):
        SourceGrid(2000, 0.001)
    with refused("at most"):
        AdaptiveGrid(scenes.TRUTH, quad, scenes.GRID, levels=12)


@pytest.mark.parametrize("kind", ["csv", "votable", "fits"])
def test_a_long_catalogue_is_not_parsed(tmp_path, kind):
    path, n = tmp_path / "list", 1_002_000
    if kind == "fits":
        Table({"name": np.full(n, b"a"), "image": np.full(n, b"b")}).write(path, format=kind)
    else:
        path.write_text(
            "name,image\n" + "a,b\n" * n if kind == "csv" else "<VOTABLE>" + "<TR/>" * n
        )
    with refused("more than 1,000,000 rows.*Split"):
        read_catalog(path)
