"""The wheel and the sdist carry the notices of what is compiled into the extension."""

import importlib.metadata
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
build = pytest.importorskip("scikit_build_core.build")


def in_wheel(folder):
    name = build.build_wheel(str(folder), {"wheel.cmake": "false"})
    with zipfile.ZipFile(folder / name) as wheel:
        return {Path(n).name: wheel.read(n).decode() for n in wheel.namelist() if "/licenses/" in n}


def in_sdist(folder):
    with tarfile.open(folder / build.build_sdist(str(folder))) as sdist:
        top = [member for member in sdist if member.name.count("/") == 1]
        return {Path(m.name).name: sdist.extractfile(m).read().decode() for m in top if m.isfile()}


@pytest.mark.parametrize("packed", [in_wheel, in_sdist])
def test_the_notices_are_packed(packed, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    files = packed(tmp_path)
    assert "MIT License" in files["LICENSE"]
    notice = " ".join(files["NOTICE"].split())
    (licence,) = [file for file in importlib.metadata.files("pybind11") if file.name == "LICENSE"]
    assert " ".join(licence.read_text().split()) in notice
    requires = tomllib.loads((ROOT / "pyproject.toml").read_text())["build-system"]["requires"]
    (eigen,) = [line.partition("==")[2] for line in requires if line.startswith("cmeel-eigen")]
    assert f"https://gitlab.com/libeigen/eigen under the tag {eigen}" in notice
    assert "Mozilla Public License, v. 2.0" in notice
