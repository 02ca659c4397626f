"""What a reader would run: the example scripts, the code in the docs, and `drpinn reproduce`."""

import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

import drpinn_fast
from drpinn_fast.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]


def test_quick_reproduction(tmp_path):
    assert main(["reproduce", "all", "--quick", "--out", str(tmp_path)]) == 0
    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    links = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert "Quick run" in page
    assert sorted(Path(link).suffix for link in links) == [".csv"] * 7 + [".png"] * 13
    assert all((tmp_path / link).stat().st_size for link in links)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example_scripts(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(script))
    assert names["error"] < names["EXPECTED_ERROR"]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_in_the_docs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "docs"}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    assert "dr" in names


def test_docstrings():
    found = pkgutil.walk_packages(drpinn_fast.__path__, "drpinn_fast.")
    names = [module.name for module in found if "._" not in module.name]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 5
    assert not any(result.failed for result in results)
