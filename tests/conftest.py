import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(params=["simd", "xla"])
def engine(request):
    return request.param


@pytest.fixture
def reference_dir():
    if not os.environ.get("DYNSIM_REFERENCE_DIR"):
        pytest.skip("DYNSIM_REFERENCE_DIR does not name the folder with the reference map and the data")
    return Path(os.environ["DYNSIM_REFERENCE_DIR"])
