"""`make bench`, or `make bench ONLY="relay epochs"`. Run it on an otherwise idle machine."""

import argparse
import importlib

from drpinn_fast.paper.reproduce import circumstances

PARTS = [
    "projections",
    "constraints",
    "overhead",
    "scaling",
    "relay",
    "epochs",
    "solves",
    "parabolic",
    "stopping",
    "control",
    "verdicts",
]

parser = argparse.ArgumentParser("bench", description=__doc__)
parser.add_argument("parts", nargs="*", help=f"among {', '.join(PARTS)}; default: all")
parts = parser.parse_args().parts or PARTS
if unknown := set(parts) - set(PARTS):
    parser.error(f"no such part: {', '.join(unknown)}")
print(*circumstances().values(), sep="\n")
for part in parts:
    importlib.import_module(f"bench.{part}").main()
