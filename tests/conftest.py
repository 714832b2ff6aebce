import gc
import os
from pathlib import Path

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

from astropy_semilinear import SemiLinearFitter, paper_ring
from tests import scenes

matplotlib.use("agg")

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers fill the cores already, and threads that wait for each other only slow them.
    os.environ.setdefault("SEMILINEAR_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    threadpool_limits(1)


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


def pytest_collection_finish():
    # The modules live to the end, so the collector need not visit their objects again and again.
    gc.freeze()
