"""What a picture needs of a solution."""

from typing import Any, Protocol

from drpinn_fast.checks.norms import Solved
from drpinn_fast.checks.report import Report
from drpinn_fast.models.pieces import Pieces


class Solution(Solved, Protocol):
    report: Report
    history: list[float]
    _pieces: Pieces

    def velocity(self, t: Any, x: Any = None) -> Any: ...

    def control(self, t: Any) -> Any: ...
