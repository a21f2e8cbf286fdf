"""A job that cannot fit is refused at once."""

import numpy as np
import pytest

import dynsim as ds
from dynsim.core import room
from dynsim.core.messages import Alternatives, OptionName, option

LORENZ, HENON = ds.models.lorenz, ds.models.henon


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("5:cpu:/other\n4:memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/not/mounted/here", "memory.max"),
    ],
)
def test_the_limit_of_any_group_above_the_process_counts(membership, file, tmp_path, monkeypatch):
    for name, text in {"slurm/job_7/step_0/memory.max": "max", file: "50000000", "own": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(room, "_CGROUPS", tmp_path)
    monkeypatch.setattr(room, "_MEMBERSHIP", tmp_path / "own")
    with pytest.raises(ds.DynsimError, match="50 MB is available"):
        ds.simulate(LORENZ, ds.sample(LORENZ.box, n=10**7), 1.0)


def test_a_remedy_keeps_its_parts():
    with pytest.raises(ds.DynsimError) as error:
        room.require_memory_or_store(1e20, "Lower " + option("count"))
    parts = [part for part in error.value.remedy.parts if not isinstance(part, str)]
    assert parts == [OptionName("count"), Alternatives(python='store="run.zarr"', shell="-o run.zarr")]


RIVALS = ds.flow(["a", "b"])(lambda t, n, p: n * (1 - n - 2 * n[::-1]))
HUGE = ds.grid(dict.fromkeys("xyz", np.linspace(0, 1, 10**5)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ds.simulate(LORENZ, HUGE, 1.0, store="huge.zarr"), "could take 25 PB, and its disk has"),
        (lambda: ds.basins(LORENZ, HUGE, store="huge.zarr"), "its disk has"),
        (lambda: ds.simulate(LORENZ, HUGE, 1.0), "a disk with more than this one's"),
        (
            lambda: ds.simulate(
                RIVALS, ds.grid(dict.fromkeys("uv", np.linspace(1, 2, 10**6)), lambda c, p: (c.u, c.v)), 1.0
            ),
            "would take",
        ),
        (lambda: ds.simulate(HENON, {"x": 0, "y": 0}, 1e30), "would take years"),
        (lambda: ds.lyapunov(HENON, {"x": 0, "y": 0}, 1e30), "would take years"),
        (lambda: ds.solve(HENON, [0, 0], 1e14), "keeps every iterate"),
        (lambda: ds.scan(LORENZ, ds.grid({"rho": [1, 2]}), starts=10**12), "Lower `starts`"),
        (lambda: ds.orbit_diagram(HENON, "a", [1, 1.1], count=10**13), "would take"),
        (lambda: ds.poincare(LORENZ, dict.fromkeys("xyz", 1), ds.Section.maxima("x"), 10**13), "would take"),
        (lambda: ds.periodic_orbits(HENON, crossings=10**9), "Lower `crossings`"),
        (lambda: ds.periodic_orbit(HENON, [0, 0], 10**13), "would take"),
    ],
)
def test_absurd_sizes(call, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ds.DynsimError, match=message):
        call()
    assert not list(tmp_path.iterdir())
