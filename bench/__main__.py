"""`make bench`, perhaps with ONLY="relay epochs" or ONLY=--quick. Run it on an idle machine."""

import argparse
import importlib
import warnings
from pathlib import Path

from bench import figure, results
from drpinn_fast.paper.reproduce import circumstances

QUICK = ["projections", "relay"]
PARTS = [*QUICK, "formulas", "steps", "constraints", "overhead", "scaling", "epochs", "solves"]
PARTS += ["parabolic", "stopping", "control", "verdicts", "intersections"]
PARTS += ["programs", "one_point", "maros", "growth"]

parser = argparse.ArgumentParser("bench", description=__doc__)
parser.add_argument("parts", nargs="*", help=f"among {', '.join(PARTS)}; default: all")
parser.add_argument("--quick", action="store_true", help="only the targets, on all threads")
parser.add_argument("--out", type=Path, default=Path("out/bench"), help="default: %(default)s")
parser.add_argument(
    "--row",
    action="append",
    default=[],
    metavar="TEXT",
    help="in programs, one_point, maros and growth, only the rows with this in their names",
)
arguments = parser.parse_args()
results.wanted += arguments.row
parts = arguments.parts or (QUICK if arguments.quick else PARTS)
if unknown := set(parts) - set(QUICK if arguments.quick else PARTS):
    parser.error(f"no such {'quick ' * arguments.quick}part: {', '.join(unknown)}")
warnings.simplefilter("ignore")  # the peers' own
print(*circumstances().values(), sep="\n")
for part in parts:
    importlib.import_module(f"bench.{part}").main(**({"quick": True} if arguments.quick else {}))
    results.save(arguments.out / "results.json", circumstances())
if "projections" in parts:
    figure.draw(results.measurements, circumstances()["Hardware"], arguments.out / "speed.png")
print(f"\nsaved in {arguments.out}")
