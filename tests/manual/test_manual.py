"""What a reader would run: the example scripts, the code in the docs, and `drpinn reproduce`."""

import doctest
import enum
import importlib
import inspect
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
    assert (tmp_path / f"{script.stem}.png").stat().st_size


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_in_the_docs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "docs"}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    assert "dr" in names


PUBLIC = {name: getattr(drpinn_fast, name) for name in drpinn_fast.__all__ if name != "examples"}
PUBLIC |= dict(inspect.getmembers(drpinn_fast.examples, inspect.isfunction))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_gives_the_arguments_the_result_and_an_example(name):
    public = PUBLIC[name]
    text = " ".join(public.__doc__.split())
    assert ">>>" in text
    assert inspect.isclass(public) or "Returns:" in text
    arguments = {} if isinstance(public, enum.EnumType) else inspect.signature(public).parameters
    _, *parts = re.split(
        r"^ {8}\*?(\w+): ",
        public.__doc__.split("\n    Returns:")[0].split("Examples:")[0],
        flags=re.M,
    )
    described = {
        key: " ".join(words.split()) for key, words in zip(parts[::2], parts[1::2], strict=True)
    }
    assert list(described) == [key for key in arguments if not key.startswith("_")]
    for key, words in described.items():
        default = arguments[key].default
        assert default is inspect.Parameter.empty or "default" in words.lower(), key
        if isinstance(default, int | float) and "Default: " in words:
            assert words.endswith(f"Default: {default}.".replace("e-0", "e-")), key


def test_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = pkgutil.walk_packages(drpinn_fast.__path__, "drpinn_fast.")
    names = [module.name for module in found if "._" not in module.name]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 2 * len(PUBLIC)
    assert not any(result.failed for result in results)
