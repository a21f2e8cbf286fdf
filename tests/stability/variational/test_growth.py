"""The observer of tangent growth, on the map x -> x/2, whose tangent loses ln 2 at each iterate."""

import numpy as np

import dynsim as ds
from dynsim.core.system import System
from dynsim.core.verbs import numerical_context
from dynsim.engine.job import Member
from dynsim.engine.settings import Settings, SteppedOptions
from dynsim.stability.variational.frames import Frame, Metric
from dynsim.stability.variational.growth import CountedWindows, TangentGrowth, TimedWindows

HALVING = ds.discrete(["x"], params={"factor": 0.5})(lambda t, x, p: p.factor * x)


def recorded(windows, observed, factor=0.5):
    system = System.of(HALVING)
    observer = TangentGrowth(frame=Frame(system, 1, False), windows=windows, ranged=(True,))
    metric = Metric(scales=np.ones((1, 1)), by_size=np.zeros((1, 1)))
    with numerical_context():
        settings = Settings.of("growth", system, {}, max_steps=100, known=SteppedOptions)
        task = observer.task(settings, {"factor": np.asarray(factor)}, observed)
        _, records, _ = task.collect(Member(t=np.zeros(1), z=np.ones((1, 1)), constants=metric))
    return observer.unpacked(records)


def test_windows_that_end_at_given_times():
    records = recorded(TimedWindows(2), np.array([1.0, 3.0, 7.0]))
    np.testing.assert_allclose(records.growth.ravel(), np.log(0.5) * np.array([2, 4]))
    np.testing.assert_allclose(records.highest.ravel(), [2.0**-1, 2.0**-3])
    np.testing.assert_allclose(records.lowest.ravel(), [2.0**-3, 2.0**-7])


def test_windows_of_equally_many_steps():
    records = recorded(CountedWindows(3), 3.5)
    means = CountedWindows.means(records)
    np.testing.assert_allclose(records.lowest.ravel(), 2.0 ** -np.array([10, 15, 20]))
    np.testing.assert_allclose(means.growth.ravel(), [5 * np.log(0.5)] * 2)
    assert means.duration == 10


def test_a_tangent_that_is_wiped_out_shrinks_without_limit():
    assert (CountedWindows.means(recorded(CountedWindows(3), 3.5, factor=0.0)).growth == -np.inf).all()
