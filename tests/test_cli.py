import dataclasses
import json
import math

import pytest

import drpinn_fast as dr
from drpinn_fast.cli import main
from drpinn_fast.ops import backend

HEAD = "import drpinn_fast as dr\n"


def solve(tmp_path, source, *options):
    (tmp_path / "mine.py").write_text(HEAD + source)
    return main(["solve", str(tmp_path / "mine.py"), "--out", str(tmp_path / "out"), *options])


def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert f"instruction set: {backend.instruction_set}" in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == 2


@pytest.mark.parametrize(
    ("name", "options", "status"), [("linear_control", [], 0), ("relay", ["--steps", "2"], 1)]
)
def test_solve(name, options, status, tmp_path):
    assert solve(tmp_path, f"problem = dr.examples.{name}()", *options) == status
    assert json.loads((tmp_path / "out/report.json").read_text())["converged"] == (status == 0)
    assert (tmp_path / "out/solution.png").stat().st_size > 10_000
    assert dr.load(tmp_path / "out/solution.safetensors", getattr(dr.examples, name)()).history


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("", "must define `problem`"),
        ("problem = 3", "problem must be a Differential"),
        ("problem = (", "line 2: SyntaxError"),
        ("raise SystemExit(0)", "exits before"),
        ("problem = dr.DifferentialInclusion(lambda t, x: y, [1], 1)", "line 2: NameError"),
        (
            "problem = dr.DifferentialInclusion(lambda t, x: x, [1], 0)",
            "line 2: ValueError: horizon",
        ),
        ("problem = dr.DifferentialInclusion(lambda x: x, [1], 1)", "positional argument"),
    ],
)
def test_a_users_error_is_one_line(source, words, tmp_path, capsys):
    assert solve(tmp_path, source) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_a_file_in_utf_16_is_named_as_such(encoding, tmp_path, capsys):
    (file := tmp_path / "problem.py").write_text("\ufeffproblem = 1\n", encoding=encoding)
    assert main(["solve", str(file), "--out", str(tmp_path)]) == 2
    assert "save it as UTF-8" in capsys.readouterr().err


def test_the_report_is_strict_json_whatever_numbers_it_holds(tmp_path, monkeypatch):
    solution = dr.solve(dr.examples.linear_control())
    wild = {"interval": (0.5, math.inf), "error": math.nan, "standard_errors": {"k": -math.inf}}
    solution.report = dataclasses.replace(solution.report, **wild)
    monkeypatch.setattr(dr, "solve", lambda *_, **__: solution)
    assert solve(tmp_path, "problem = None") == 0
    report = json.loads((tmp_path / "out/report.json").read_text(), parse_constant=pytest.fail)
    assert [report[name] for name in wild] == [[0.5, None], None, {"k": None}]
    assert (
        dr.load(tmp_path / "out/solution.safetensors", solution.problem).report.interval[1] > 1e308
    )
