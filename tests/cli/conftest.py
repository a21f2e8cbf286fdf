import sys
from pathlib import Path

import pytest

from dynsim.cli.main import main

WELLS = """
import dynsim as ds
print("chatter – from the file")

@ds.flow(states=["x", "y", "z"], params={"a": 1.0}, box={"x": (-2, 2), "y": (-1, 1), "z": (0, 4)})
def wells(t, state, p):
    x, y, z = state
    return p.a * x - x**3, -y, -z
"""
FILES = {
    "wells.py": WELLS,
    "two.py": WELLS + "other = wells.with_params(a=4)\n",
    "empty.py": "",
    "syntax.py": "def (",
    "raises.py": "\n1 / 0\n",
    "exits.py": "raise SystemExit(0)",
    "branch.py": WELLS.replace("-z", "1 if z > 0 else 0"),
    "boxless.py": WELLS.replace('"y": (-1, 1), ', ""),
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, text in FILES.items():
        Path(name).write_text(text, encoding="utf-8")

    def command(line, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(line.split())
        output = capsys.readouterr()
        assert stopped.value.code == status, output.err
        return output

    return command
