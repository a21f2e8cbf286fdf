"""What the first release stored. These files stay as they are."""

import json
import shutil
from pathlib import Path

import jax
import pytest

FORMAT_1 = Path(__file__).parent / "io" / "format_1"


def unfinished_store(name, folder):
    """A copy of a store whose run was stopped after its first chunk."""
    store = shutil.copytree(FORMAT_1 / "unfinished" / name, folder / name)
    made_with = json.loads((store / "_dynsim" / "call.json").read_text())["jax"]
    if made_with != jax.__version__:
        pytest.skip(f"a store resumes under the JAX that began it, which was {made_with}")
    return store
