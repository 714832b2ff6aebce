import os
from pathlib import Path

import matplotlib
import pytest

from astropy_semilinear import SemiLinearFitter, paper_ring
from tests import scenes

matplotlib.use("agg")


@pytest.fixture(scope="session")
def data_folder():
    if "SEMILINEAR_DATA" not in os.environ:
        pytest.skip("SEMILINEAR_DATA does not name the folder of public lenses")
    return Path(os.environ["SEMILINEAR_DATA"])


@pytest.fixture(scope="session")
def ring():
    return paper_ring()


@pytest.fixture(scope="session")
def quad():
    return scenes.quad()


@pytest.fixture(scope="session")
def quad_fit(quad):
    fitter = SemiLinearFitter(scenes.GRID)
    fitter(scenes.start(), quad)
    return fitter.result
