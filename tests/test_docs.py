"""The manual's code runs, its links lead somewhere, and the API page matches the package."""

import inspect
import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxmech as jm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
API = (ROOT / "docs/api.md").read_text(encoding="utf-8")

PUBLIC = {name: getattr(jm, name) for name in jm.__all__} | {
    f"{package}.{name}": getattr(getattr(jm, package), name)
    for package in ("dlm", "distributions", "plot", "simulators")
    for name in getattr(jm, package).__all__
    if name != "simulate"
}


def prose(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
    return FENCE.sub("", text)


def anchors(path):
    headings = re.findall(r"^#+ (.*)$", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def pages_with_code():
    for path in PAGES:
        if "```python" in path.read_text(encoding="utf-8"):
            quick = path.stem == "core"
            yield pytest.param(str(path.relative_to(ROOT)), marks=() if quick else pytest.mark.slow)


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
# The README and the guide say that their calibration warns, and why.
@pytest.mark.filterwarnings("ignore:The model cannot reproduce:jaxmech.JaxmechWarning")
@pytest.mark.filterwarnings("ignore:The emulator's error, and not:jaxmech.JaxmechWarning")
@pytest.mark.parametrize("page", list(pages_with_code()))
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = (ROOT / page).read_text(encoding="utf-8"), {"__name__": "__main__"}
    blocks = [block for block in FENCE.finditer(text) if block[1] == "python"]
    assert blocks
    try:
        for block in blocks:
            above = "\n" * text.count("\n", 0, block.start(2))  # a traceback gives the page's line
            exec(compile(above + block[2], str(ROOT / page), "exec"), namespace)
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda path: str(path.relative_to(ROOT)))
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_api_page_names_everything_public():
    assert not [name for name in PUBLIC if not re.search(rf"`{re.escape(name)}[`(.]", API)]


@pytest.mark.parametrize("result", [jm.Emulator, jm.Prediction, jm.Posterior])
def test_the_api_page_names_every_member(result):
    section = API.split(f"## `{result.__name__}`")[1].split("\n## ")[0]
    members = {*dir(result), *result.__dataclass_fields__}
    assert not {name for name in members if name[0] != "_"} - set(re.findall(r"`(\w+)", section))


def test_the_api_page_gives_the_true_arguments():
    for name, arguments in re.findall(r"`([\w.]+)\(([^`]*)\)`", API):
        if name in PUBLIC and arguments:
            shown = eval(f"lambda {arguments}: None", dict(vars(jm)))
            true = PUBLIC[name].__init__ if inspect.isclass(PUBLIC[name]) else PUBLIC[name]
            shown, true = (
                [
                    (p.name, p.kind, repr(p.default))
                    for p in inspect.signature(function).parameters.values()
                    if p.name != "self"
                ]
                for function in (shown, true)
            )
            assert shown == true, name
