"""One chunk or many, attractors that are passed on, resuming, and marks."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
from systems import hopf, wells

import dynsim as ds
from dynsim.core.messages import OptionName
from dynsim.multistability.basins import known, mapping
from dynsim.multistability.basins.labelling import BasinLabeller

X = np.linspace(-3, 3, 100)
LINE = ds.grid({"x": X})


@pytest.fixture(scope="module")
def result():
    return ds.basins(wells, LINE)


@pytest.fixture
def verified_again(monkeypatch):
    """The given attractors that have had to be verified."""
    items = []
    verify = known._verify

    def recording(finder, item):
        items.append(item)
        return verify(finder, item)

    monkeypatch.setattr(known, "_verify", recording)
    return items


@pytest.mark.parametrize("options", [{}, {"chunk_size": 100}, {"chunk_size": 30}])
def test_chunks_do_not_change_the_labels(options):
    result = ds.basins(wells, LINE, **options)
    np.testing.assert_array_equal(result.labels, X > 0)
    np.testing.assert_allclose([attractor.points.item() for attractor in result.attractors], [-2, 1])
    assert result.attrs["labels_audited"] > 0 and result.attrs["labels_rechecked"] == len(X)


def test_a_map_in_memory_hands_over_its_attractors(monkeypatch):
    monkeypatch.delattr(mapping, "joined")
    assert ds.basins(wells, LINE).fractions.tolist() == [0.5, 0.5]


def test_one_tighter_run_serves_both_checks_of_the_tolerance(monkeypatch):
    tolerances = []
    reports = BasinLabeller.reports

    def recording(labeller, indices, settings):
        tolerances.append(settings.rtol)
        return reports(labeller, indices, settings)

    monkeypatch.setattr(BasinLabeller, "reports", recording)
    result = ds.basins(wells, LINE)
    assert tolerances == [pytest.approx(result.attrs["rtol"] / 100, abs=0)]
    assert (result.attrs["labels_rechecked"], result.attrs["labels_changed"]) == (len(X), 0)


@pytest.mark.parametrize(
    "duplicate", [lambda same: same, copy.copy, copy.deepcopy, lambda first: dataclasses.replace(first, number=7)]
)
def test_a_copy_of_an_attractor_keeps_its_traps(result, verified_again, duplicate):
    again = ds.basins(wells, LINE, attractors=[duplicate(attractor) for attractor in result.attractors])
    np.testing.assert_array_equal(again.labels, X > 0)
    assert not verified_again


def test_a_pickle_holds_no_traps(result, verified_again):
    content = pickle.dumps(result.attractors[1])
    assert b"Trap" not in content
    assert ds.basins(wells, {"x": 2}, attractors=pickle.loads(content)).labels.item() == 0
    assert len(verified_again) == 1


def test_traps_do_not_follow_an_attractor_to_other_points(result):
    moved = dataclasses.replace(result.attractors[0], points=np.array([[1.0]]))
    again = ds.basins(wells, LINE, attractors=moved)
    np.testing.assert_array_equal(again.labels, X < 0)


def test_traps_do_not_follow_an_attractor_to_other_parameters(result, verified_again):
    again = ds.basins(wells.with_params(low=0.9), LINE, attractors=result)
    np.testing.assert_array_equal(again.labels, X > 0.9)
    assert len(verified_again) == 2


@pytest.mark.parametrize("options", [{}, {"chunk_size": 30}])
def test_a_resumed_map_names_its_engine_though_no_member_runs(result, options):
    assert ds.basins(wells, LINE, resume=result, **options).attrs["engine"] == result.attrs["engine"]


def test_the_source_text_decides_only_where_there_is_no_digest(result):
    attrs = result.attrs | {"model_source": "# another comment"}
    resumed = ds.basins(wells, LINE, resume=dataclasses.replace(result, attrs=attrs))
    np.testing.assert_array_equal(resumed.labels, X > 0)

    del attrs["model_digest"]
    with pytest.raises(ds.DynsimError, match="in its function"):
        ds.basins(wells, LINE, resume=dataclasses.replace(result, attrs=attrs))


@pytest.mark.parametrize(("height", "expected"), [(0.3, [-0.4, 0.4]), (0.6, [])])
def test_a_circle_is_marked_where_it_meets_a_charted_line(height, expected):
    line = ds.grid({"s": np.linspace(-1, 1, 8)}, lambda c, p: [c.s, height])
    (marks,) = ds.basins(hopf, line).marks
    np.testing.assert_allclose(np.sort(marks[:, 0]), expected, atol=1e-8)


@pytest.mark.parametrize(
    "call", [lambda: ds.basins(wells, {"x": 0}), lambda: ds.track_attractors(hopf, "mu", [0.25, 0.5], {"x": 0, "y": 0})]
)
def test_the_warning_about_undecided_members_keeps_its_options_as_data(call):
    with pytest.warns(ds.DynsimWarning, match="undecided") as caught:
        call()
    assert OptionName("max_steps") in caught[0].message.args[0].parts
