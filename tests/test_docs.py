"""The manual against the package."""

import inspect
import re
from pathlib import Path

import pytest

import dynsim as ds

ROOT = Path(__file__).parent.parent
PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md")))
}
LONG_PAGES = ("continuation.md", "fitting.md", "scans.md", "simulation.md", "tutorial.md")


def examples(page):
    return re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)


def marked(page):
    return pytest.param(page, id=page.name, marks=pytest.mark.slow if page.name in LONG_PAGES else [])


@pytest.mark.parametrize("page", list(map(marked, filter(examples, PAGES))))
def test_examples_run(page, tmp_path, monkeypatch):
    """A page's examples run in order, as one script. They check their own claims with `assert`."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    exec(compile("\n".join(examples(page)), str(page), "exec"), namespace)
    assert namespace["ds"] is ds


def test_the_reference_has_every_public_name_with_its_signature():
    for name in ds.__all__:
        entry = f"`ds.{name}"
        if inspect.isfunction(function := getattr(ds, name)):
            as_written = inspect.signature(inspect.unwrap(function))
            parameters = [p.replace(annotation=p.empty) for p in as_written.parameters.values()]
            entry += str(inspect.Signature(parameters)).replace("'", '"')
        assert f"{entry}`" in PAGES[ROOT / "docs/api.md"]


def test_links_lead_somewhere_and_every_page_and_picture_has_one():
    linked = set()
    for page, text in PAGES.items():
        for file, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", text):
            target = (page.parent / file).resolve() if file else page
            headings = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
            assert target.exists() and anchor in ["", *anchors], (page.name, file, anchor)
            linked.add(target)
    assert {path for path in ROOT.glob("docs/**/*") if path.is_file()} <= linked
    assert sum(path.stat().st_size for path in ROOT.glob("docs/gallery/*")) < 3e6
