"""The `drpinn` command."""

import argparse
import codecs
import dataclasses
import json
import math
import runpy
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

import torch

import drpinn_fast as dr
from drpinn_fast.ops import backend

NOT_CONVERGED, USER_ERROR, INTERRUPTED = 1, 2, 130
STUDIES = ("linear-control", "rotating-ellipse", "relay")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        return arguments.run(arguments)
    except KeyboardInterrupt:
        print("drpinn: interrupted", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        place = _place_in(getattr(arguments, "file", None), error)
        is_users = place or isinstance(error, ValueError | TypeError | OSError)
        if arguments.traceback or not is_users:
            raise
        cause = error.msg if isinstance(error, SyntaxError) else " ".join(str(error).split())
        kind = f"{type(error).__name__}: " if place else ""
        print(f"drpinn: {place}{kind}{cause}", file=sys.stderr)
        return USER_ERROR


def _place_in(file: Path | None, error: Exception) -> str:
    """The last line of the user's file that the error passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(file)]
    if isinstance(error, SyntaxError) and file is not None:
        return f"{error.filename or file}, line {error.lineno or 1}: "
    return f"{file}, line {lines[-1]}: " if lines else ""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("drpinn", description=dr.__doc__)
    parser.add_argument("--version", action="version", version=dr.__version__)
    parser.add_argument("--traceback", action="store_true", help="show errors in full")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    info, gpu, demo, solve, reproduce = parsers = [
        commands.add_parser(run.__name__[1:], help=run.__doc__, description=run.__doc__)
        for run in _COMMANDS
    ]
    for command, run in zip(parsers, _COMMANDS, strict=True):
        command.set_defaults(run=run)
        if command not in (info, gpu):
            folder = Path("out", run.__name__[1:])
            command.add_argument("--out", type=Path, default=folder, help="default: %(default)s")
    gpu.add_argument("--device", default="cuda", help="default: %(default)s")
    gpu.add_argument("--points", type=int, default=65_536, help="default: %(default)s")
    demo.add_argument("--published", action="store_true", help="use the paper's recipes")
    solve.add_argument("file", type=Path, help="defines `problem`, and perhaps `recipe`")
    solve.add_argument("--seed", type=int, default=0)
    solve.add_argument("--steps", type=int, help="default: the recipe's")
    solve.add_argument("--checkpoint", type=Path, help="a file to save to and resume from")
    reproduce.add_argument("study", choices=[*STUDIES, "all"])
    reproduce.add_argument(
        "--recipe", choices=["fast", "published"], default="fast", help="for the relay campaign"
    )
    reproduce.add_argument("--quick", action="store_true", help="everything at a small size")
    reproduce.add_argument("--workers", type=int, help="local processes; default: one a core")
    reproduce.add_argument("--scheduler", metavar="ADDRESS", help="train on this Dask cluster")
    return parser


def _info(_: argparse.Namespace) -> int:
    """Print the instruction set and the threads in use."""
    print(f"drpinn-fast {dr.__version__} on torch {torch.__version__}")
    available = ", ".join(backend.available_instruction_sets)
    print(f"instruction set: {backend.instruction_set} (this CPU runs {available})")
    print(f"threads: {backend.threads()} ({'with' if backend.cpu.openmp else 'no'} OpenMP)")
    print(f"CUDA kernels: {'not built' if backend.cuda is None else 'built'}")
    return 0


def _gpu(arguments: argparse.Namespace) -> int:
    """Check the CUDA kernels against the CPU's, and time both."""
    from drpinn_fast.parity import compare

    if arguments.points < 1:
        raise ValueError(f"--points must be at least 1, got {arguments.points}")
    devices = ["cuda", *[f"cuda:{index}" for index in range(torch.cuda.device_count())]]
    if not torch.cuda.is_available() or arguments.device not in devices:
        raise ValueError(f"torch {torch.__version__} sees no CUDA device {arguments.device!r}")
    if backend.cuda is None:
        raise ValueError(
            "this build has no CUDA kernels; install with -Ccmake.define.DRPINN_CUDA=ON"
        )
    _info(arguments)
    print(f"{torch.cuda.get_device_name(arguments.device)}, forward and backward")
    agree = True
    for outcome in compare(arguments.device, arguments.points):
        here, there = outcome.seconds
        print(
            f"{outcome.name:15} {outcome.dtype}  CPU {here:.2e} s  GPU {there:.2e} s"
            f"  off by {outcome.error:.0e}  {'agrees' if outcome.agrees else 'DIFFERS'}"
        )
        agree &= outcome.agrees
    return 0 if agree else NOT_CONVERGED


def _demo(arguments: argparse.Namespace) -> int:
    """Solve the paper's two ordinary inclusions, and save plots."""
    _info(arguments)
    examples, converged = dr.examples, True
    for name, problem, recipe in (
        ("linear-control", examples.linear_control(), examples.linear_control_recipe()),
        ("rotating-ellipse", examples.rotating_ellipse(), examples.rotating_ellipse_recipe()),
    ):
        solution = dr.solve(problem, recipe if arguments.published else None)
        solution.plot(picture := arguments.out / f"{name}.png")
        print(f"\n{name}: {solution.report}\nsaved {picture}")
        converged &= solution.report.converged
    return 0 if converged else NOT_CONVERGED


def _solve(arguments: argparse.Namespace) -> int:
    """Solve the `problem` of a Python file; save the solution, its report and a plot."""
    file, out = arguments.file, arguments.out
    if not file.is_file():
        raise ValueError(f"{file} is not a file")
    if file.read_bytes().startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise ValueError(f"{file} is in UTF-16, which Python does not read; save it as UTF-8")
    sys.path.insert(0, str(file.resolve().parent))  # as `python FILE` would
    try:
        names = runpy.run_path(str(file))
    except SystemExit:
        raise ValueError(f"{file} exits before it can be solved") from None
    if "problem" not in names:
        raise ValueError(
            f"{file} must define `problem`, as in problem = dr.DifferentialInclusion(…)"
        )
    out.mkdir(parents=True, exist_ok=True)  # fail before the training rather than after
    settings = {name: getattr(arguments, name) for name in ("seed", "steps", "checkpoint")}
    solution = dr.solve(names["problem"], names.get("recipe"), **settings)
    solution.save(out / "solution.safetensors")
    report = _finite(dataclasses.asdict(solution.report))
    (out / "report.json").write_text(json.dumps(report, indent=2, allow_nan=False) + "\n")
    solution.plot(out / "solution.png")
    print(f"{solution.report}\nsaved in {out}")
    return 0 if solution.report.converged else NOT_CONVERGED


def _finite(value: object) -> object:
    """JSON has no infinity and no NaN, so they become null wherever they stand."""
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _reproduce(arguments: argparse.Namespace) -> int:
    """Write the paper's tables and figures, and a page that compares them with ours."""
    from drpinn_fast.paper.reproduce import reproduce
    from drpinn_fast.paper.setting import Setting

    published = arguments.recipe == "published"
    setting = Setting(
        arguments.out, arguments.quick, published, arguments.workers, arguments.scheduler
    )
    page = reproduce(STUDIES if arguments.study == "all" else [arguments.study], setting)
    print(f"saved {page}")
    return 0


_COMMANDS = (_info, _gpu, _demo, _solve, _reproduce)
