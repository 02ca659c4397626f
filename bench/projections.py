"""The public call beside its peers, on the cases that have targets."""

from bench.cases import headline
from bench.contest import hold

TITLE = "Projections"


def main(*, quick: bool = False) -> None:
    hold(TITLE, headline(), quick=quick)
