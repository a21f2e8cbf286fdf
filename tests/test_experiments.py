import ast
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynsim as ds
import experiments
from experiments.__main__ import NAMES, main
from experiments.report import Report


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_every_value_agrees_or_is_explained(name, tmp_path, capsys):
    assert main([name, "--quick", "--output", str(tmp_path)]) == 0, capsys.readouterr().out
    gallery = Path(experiments.__file__).parent.parent / "docs/gallery"
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in gallery.glob(f"{name}-*")}


def test_the_scripts_use_only_public_names():
    for path in Path(experiments.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            assert not (isinstance(node, ast.ImportFrom) and node.module.startswith("dynsim."))
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "ds":
                assert node.attr in ds.__all__


@pytest.mark.parametrize(
    ("method", "values"),
    [
        ("printed", (1.0, 1.1)),
        ("printed", (1.0, np.nan)),
        ("printed", ([1, 1], [1])),
        ("printed", ("node", "saddle")),
        ("derived", (1.1, 1.0, "algebra")),
        ("misprinted", (1.0, 3.0, 2.0, "why")),
        ("misprinted", (2.0, 2.0, 2.0, "why")),
    ],
)
def test_a_disagreement_is_reported(method, values, tmp_path):
    report = Report(tmp_path, quick=True)
    getattr(report, method)("A value", *values)
    assert not report.agrees and "DISAGREES" in report.table()


@pytest.mark.slow
def test_scipy_confirms_five_stable_cycles():
    """Each closes under DOP853, and central differences of its flow give the same multipliers."""
    a1, a2 = 0.9669, 0.01516
    model = ds.models.soderbacka.with_params(a1=a1, a2=a2)
    cells = ds.grid({"v": np.linspace(-10, 0, 48), "u": np.linspace(-5, -1.3, 48)}, model.plane.chart)

    def rates(t, logs):
        x, y, s = np.exp(logs.reshape(3, -1))
        return np.ravel([(s - 0.3) / (s + a1), (s - 0.2) / (s + a2), 1 - s - x / (s + a1) - y / (s + a2)])

    cycles = ds.attractors(model, cells)
    assert len(cycles) == 5 and np.diff([cycle.period for cycle in cycles]).min() > 1
    for cycle in cycles:
        starts = np.log(cycle.points[0])[:, None] + 1e-6 * np.hstack([np.zeros((3, 1)), np.eye(3), -np.eye(3)])
        ends = (
            solve_ivp(rates, (0, cycle.period), starts.ravel(), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1].reshape(3, 7)
        )
        np.testing.assert_allclose(ends[:, 0], starts[:, 0], atol=1e-6)
        moduli = np.sort(np.abs(np.linalg.eigvals((ends[:, 1:4] - ends[:, 4:]) / 2e-6)))[::-1]
        np.testing.assert_allclose(moduli, [1, *np.abs(cycle.multipliers)], atol=1e-3)
        assert moduli[1] < 0.9
