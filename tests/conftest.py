import gc
import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from dynsim.core.state_space import ABSENT
from dynsim.core.system import System
from dynsim.engine.simd import target

matplotlib.use("Agg")
# Tracing makes millions of objects that JAX's caches keep, and by default the collector walks them again and again.
gc.set_threshold(100_000, 20, 20)
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--vectors", choices=["AVX2", "baseline"], help="compile for narrower vectors than an x86 host has"
    )
    parser.addoption(
        "--ulp", action="store_true", help="move every start by an ulp, to find verdicts that hang on rounding"
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share models and results go to the same worker, which then compiles and computes each once."""
    for item in items:
        path = item.path.relative_to(Path(__file__).parent)
        shares_results = path.parts[0] in ("io", "plotting", "test_verbs.py")
        if not item.get_closest_marker("slow"):
            item.add_marker(
                pytest.mark.xdist_group("results" if shares_results else "-".join(path.parts[:-1] or path.parts))
            )


@pytest.fixture(autouse=True, scope="session")
def other_rounding(request):
    with pytest.MonkeyPatch.context() as patch:
        if name := request.config.getoption("--vectors"):
            narrower = target.Target(name, {"AVX2": 4, "baseline": 2}[name], "haswell", "")
            patch.setattr(target, "host", lambda: narrower)
        if request.config.getoption("--ulp"):
            exact = System.to_coordinates

            def moved(system, y):
                z = exact(system, y)
                return np.where((z == 0) | (z <= ABSENT / 2), z, np.nextafter(z, np.inf))

            patch.setattr(System, "to_coordinates", moved)
        yield


@pytest.fixture(params=["simd", "xla"])
def engine(request):
    return request.param


@pytest.fixture
def reference_dir():
    if not os.environ.get("DYNSIM_REFERENCE_DIR"):
        pytest.skip("DYNSIM_REFERENCE_DIR does not name the folder with the reference map and the data")
    return Path(os.environ["DYNSIM_REFERENCE_DIR"])
