"""Gathers the site's pages in build/manual, and makes the front page, gallery and reference."""

import ast
import inspect
import re
import shutil
import textwrap
from pathlib import Path
from typing import Any

import drpinn_fast as dr

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build/manual"
TYPES = "`Values` are a tensor, an array, a list or a number. A shape stands in brackets.\n"
# A page, its title, and the packages whose public names it holds.
REFERENCE = {
    "sets": ("Sets", ["sets", "ops"]),
    "programs": ("Programmes", ["programs"]),
    "problems": ("Problems", ["problems"]),
    "training": (
        "Training and results",
        ["solve", "methods", "residuals", "models", "optimizers", "checks", "campaigns"],
    ),
    "classical": ("Classical solvers", ["reference", "classical"]),
    "paper": ("The paper", ["paper"]),
}


def _public() -> dict[str, Any]:
    names = {name: getattr(dr, name) for name in dr.__all__ if name != "examples"}
    examples = {f"examples.{name}": value for name, value in vars(dr.examples).items()}
    return names | {name: value for name, value in examples.items() if inspect.isfunction(value)}


def _is_for_users(owner: Any, name: str, member: Any) -> bool:
    """Problems and models also have methods that only the solver calls, which give no `Args`."""
    if name.startswith("_") and name != "__call__":
        return False
    if isinstance(member, property):
        return owner in (dr.Solution, dr.Projection, dr.Status)
    return inspect.isfunction(member) and bool(re.search("Args:|Returns:", member.__doc__ or ""))


def _entry(name: str, value: Any) -> str:
    members = [key for key, member in vars(value).items() if _is_for_users(value, key, member)]
    options = f"heading: dr.{name}\ntoc_label: {name}\nmembers: {members or 'false'}"
    path = f"{value.__module__}.{value.__name__}"
    return f"::: {path}\n    options:\n{textwrap.indent(options, ' ' * 6)}\n"


def _reference() -> dict[str, str]:
    pages = {page: [f"# {title}\n", TYPES] for page, (title, _) in REFERENCE.items()}
    page_of = {package: page for page, (_, packages) in REFERENCE.items() for package in packages}
    for name, value in sorted(_public().items(), key=lambda item: item[0].lower()):
        pages[page_of[value.__module__.split(".")[1]]].append(_entry(name, value))
    return {f"reference/{page}.md": "\n".join(parts) for page, parts in pages.items()}


def _exhibit(script: Path) -> str:
    source = script.read_text(encoding="utf-8")
    # Outside code spans, the equations' signs must not be read as Markdown.
    words = re.sub(
        r"(`.*?`)|[_*\[\]]",
        lambda sign: sign[1] or f"\\{sign[0]}",
        ast.get_docstring(ast.parse(source)) or "",
    )
    code = textwrap.indent(f"```python\n{source}```", "    ")
    title = script.stem.replace("_", " ")
    title = title.upper() if title[-1].isdigit() else title.capitalize()
    return (
        f"## {title}\n\n{words}\n\n![{title}](figures/gallery/{script.stem}.png)\n\n"
        f'??? example "examples/{script.name}"\n\n{code}\n'
    )


def _to_gallery(link: re.Match[str]) -> str:
    return f"](gallery.md#{link[1].replace('_', '-')})" if link[1] else "](gallery.md)"


def gather() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs/figures", PAGES / "figures")
    (PAGES / "reference").mkdir()
    pages = {page.name: page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md")}
    pages["index.md"] = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    pages["gallery.md"] = "\n".join(
        ["# Gallery\n", *map(_exhibit, sorted(ROOT.glob("examples/*.py")))]
    )
    for name, text in (pages | _reference()).items():
        # Links to the scripts, which work in the repository, go to the gallery.
        linked = re.sub(r"\]\((?:\.\./)?examples(?:/(\w+)\.py)?\)", _to_gallery, text)
        for picture in re.findall(r"!\[.*?\]\((.*?)\)", linked):
            if not (PAGES / picture).is_file():
                raise SystemExit(f"{name} shows {picture}, which does not exist")
        (PAGES / name).write_text(linked, encoding="utf-8")


if __name__ == "__main__":
    gather()
