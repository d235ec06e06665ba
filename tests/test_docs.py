"""The manual's code runs, and prints what the manual shows.

A page's Python blocks share a namespace. A ``text`` block straight after one is its output.
"""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import sksmsn

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(sksmsn.__path__, "sksmsn.")]
BLOCK = re.compile(r"^```python\n(.*?)^```$(?:\s*^```text\n(.*?)^```$)?", re.MULTILINE | re.DOTALL)
DECIMAL = re.compile(r"(-?\d+\.\d*(?:e[-+]\d+)?)")
ITERATIONS = re.compile(r"\d+ iterations")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def agrees(shown, printed):
    """Compare outputs, but for spacing, iteration counts and a decimal's last digit."""
    ours, theirs = (DECIMAL.split(ITERATIONS.sub("", text)) for text in (shown, printed))
    if [part.split() for part in ours[::2]] != [part.split() for part in theirs[::2]]:
        return False
    for one, other in zip(ours[1::2], theirs[1::2], strict=True):
        digits, _, exponent = max(one, other, key=len).partition("e")
        unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        # A summary prints more digits than the solver's tolerance fixes across machines.
        slack = 2e-3 * abs(float(one)) if "Mixed-effects fit" in shown else 0
        if abs(float(one) - float(other)) > 1.5 * unit + slack:
            return False
    return True


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("AIC  358.7\n[0.50]", True),
        ("AIC 358.8 [0.5 ]", True),
        ("AIC 358.9 [0.50]", False),
        ("AIC 358.7 [-0.50]", False),
        ("BIC 358.7 [0.50]", False),
        ("AIC 358.7", False),
    ],
)
def test_outputs_may_differ_only_by_rounding(printed, expected):
    assert agrees("AIC 358.7 [0.50]", printed) == expected


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_prints_what_it_shows(page, capsys, monkeypatch, tmp_path, request):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    request.addfinalizer(lambda: plt.close("all"))
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        code, shown = block.groups()
        line = text.count("\n", 0, block.start(1))
        with pd.option_context("display.width", 100, "display.max_columns", None):
            exec(compile("\n" * line + code, page, "exec"), namespace)
        printed = capsys.readouterr().out
        assert shown is None or agrees(shown, printed), f"{page.name}:{line} prints\n{printed}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_work_without_the_built_site(page):
    text = page.read_text(encoding="utf-8")
    assert not re.search(r"\{(class|func|mod|meth)\}`", text)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.is_file(), path
        assert "auto_examples" not in path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in titles
            ]


def test_docstring_examples():
    runner, finder = doctest.DocTestRunner(verbose=False), doctest.DocTestFinder()
    # Public classes claim their public module, so each is found there and nowhere else.
    for name in ["sksmsn", *MODULES]:
        for example in finder.find(importlib.import_module(name)):
            runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0
