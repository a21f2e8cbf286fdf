"""The facts by which a store knows its call. If one changes, the stores of earlier releases no longer resume."""

import json
from pathlib import Path

import jax
import pytest
from bulk import CALLS

from dynsim.core.messages import OptionName
from dynsim.runs.identity import differences
from dynsim.runs.store import Store

RELEASED = json.loads(Path(__file__).with_name("released_facts.json").read_text(encoding="utf-8"))
"""What the first release wrote to `_dynsim/call.json` for each of the `CALLS`. The file stays as it is."""


def comparable(facts):
    """Another version of JAX may trace a function otherwise."""
    if RELEASED["jax"] == jax.__version__:
        return facts
    return {name: "a trace" if text.startswith("trace ") else text for name, text in facts.items()}


@pytest.mark.parametrize("verb", CALLS)
def test_the_facts_are_those_of_the_first_release(verb, tmp_path, monkeypatch):
    written = {}

    def write(store, key, content):
        written[key] = json.loads(content)
        raise InterruptedError

    monkeypatch.setattr(Store, "write", write)
    with pytest.raises(InterruptedError):
        CALLS[verb](store=tmp_path / "run.zarr")
    assert comparable(written["_dynsim/call.json"]["facts"]) == comparable(RELEASED["facts"][verb])


def test_a_difference_names_an_option_as_one_and_blames_a_derived_default_last():
    stored = {"`rtol`": "1e-08", "`atol`": "1e-10"}
    both = differences(stored, {"`rtol`": "1e-06", "`atol`": "1e-08"}, jax.__version__)
    assert both == "`rtol` is 1e-08 there and 1e-06 here"
    assert OptionName("rtol") in both.parts
    assert differences(stored, {"`rtol`": "1e-08"}, jax.__version__) == "`atol` is 1e-10 there and not given here"
    assert not differences(stored, stored, jax.__version__)


def test_many_differences_are_counted():
    said = differences(dict.fromkeys("abcdef", "1"), dict.fromkeys("abcdef", "2"), jax.__version__)
    assert said.endswith("d is 1 there and 2 here; and 2 more")
