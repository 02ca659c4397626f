"""What picks one solution among many, and what fits a model to data."""

import hashlib
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.problems.calling import as_column, call, finite_rows
from drpinn_fast.sets.values import Values, as_tensor


@dataclass(frozen=True)
class Cost:
    """The integral of `running`, plus `final` at the end. The least is sought.

    Args:
        running: None, or a function of t (N, 1), x and the velocity (N, d) that gives (N, 1).
            Default: None.
        final: None, or a function of t and x that gives (N, 1). Default: None.

    Examples:
        >>> import drpinn_fast as dr
        >>> soonest = dr.Cost(final=lambda t, x: t)
    """

    running: Callable[[Tensor, Tensor, Tensor], Any] | None = None
    final: Callable[[Tensor, Tensor], Any] | None = None

    def __post_init__(self) -> None:
        if self.running is None and self.final is None:
            raise ValueError("a Cost needs a running part, a final part or both")
        for name, arguments in (("running", "t, x, velocity"), ("final", "t, x")):
            if (part := getattr(self, name)) is not None and not callable(part):
                raise TypeError(f"{name} must be a function of ({arguments}) or None, got {part!r}")

    def rate(self, t: Tensor, x: Tensor, velocity: Tensor) -> Tensor:
        given = call(self.running, "running", t, x, velocity) if self.running else 0.0
        return as_column(given, "running", t, t=t, x=x)

    def at_end(self, t: Tensor, x: Tensor) -> Tensor:
        given = call(self.final, "final", t, x) if self.final else 0.0
        return as_column(given, "final", t, t=t, x=x)


class Unknown:
    """A number to be found, as a coefficient or as the horizon.

    Args:
        guess: where the search starts. It also sets the number's scale, unless it is zero.
        lower: the least that it may be. Default: -inf.
        upper: the most. Default: inf.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Unknown(0.2, 0, 5)
        Unknown(0.2, 0, 5)
    """

    def __init__(self, guess: float, lower: float = -math.inf, upper: float = math.inf) -> None:
        given = {"guess": guess, "lower": lower, "upper": upper}
        for name, value in given.items():
            if as_tensor(value, name).numel() != 1:
                raise ValueError(f"the {name} of an Unknown must be one number, got {value!r}")
        self.guess, self.lower, self.upper = (as_tensor(v, k).item() for k, v in given.items())
        if not (self.lower <= self.guess <= self.upper and math.isfinite(self.guess)):
            raise ValueError(
                f"the guess {self.guess:g} must be finite and within its bounds "
                f"[{self.lower:g}, {self.upper:g}]"
            )
        if self.lower == self.upper:
            raise ValueError("the bounds of an Unknown must differ; pass a plain number instead")

    @property
    def unit(self) -> float:
        width = self.upper - self.lower
        return abs(self.guess) or (width / 10 if math.isfinite(width) else 1.0)

    def __repr__(self) -> str:
        return f"Unknown({self.guess:.12g}, {self.lower:.12g}, {self.upper:.12g})"


class Observations:
    """Measurements, to which the unknowns are fitted by least squares.

    Args:
        t: their times, (N,) or (N, 1), in any order and at any spacing.
        values: (N,) or (N, k). A NaN is a missing value.
        of: what is measured, as a function from (t, state) to (N, k); by default the whole state.
        at: for a PDE their places, (N, n). Default: None.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Observations([0.1, 0.5], [0.9, float("nan")], of=lambda t, x: x[:, :1]).count
        1
    """

    def __init__(
        self,
        t: Values,
        values: Values,
        of: Callable[[Tensor, Tensor], Any] | None = None,
        at: Values | None = None,
    ) -> None:
        def columns(given: Values, name: str) -> Tensor:
            table = as_tensor(given, name).detach().to("cpu", torch.float64, copy=True)
            table = table[:, None] if table.ndim == 1 else table
            if table.ndim != 2 or (name == "t" and table.shape[1] != 1):
                raise ValueError(
                    f"{name} must have a row for each observation, got shape {tuple(table.shape)}"
                )
            if (table.isinf() if name == "values" else ~table.isfinite()).any():
                raise ValueError(f"the observations' {name} must be finite")
            return table

        if of is not None and not callable(of):
            raise TypeError(f"of must be a function of (t, state), got {of!r}")
        self.t, self.values, self.of = columns(t, "t"), columns(values, "values"), of
        self.at = self.t[:, :0] if at is None else columns(at, "at")
        for name, table in (("values", self.values), ("at", self.at)):
            if len(table) != len(self.t):
                raise ValueError(f"{name} must have {len(self.t)} rows like t, got {len(table)}")
        self.count = int((~self.values.isnan()).sum())
        if not self.count:
            raise ValueError("the observations hold no value")

    @property
    def points(self) -> Tensor:
        return torch.cat([self.t, self.at], 1)

    @property
    def spread(self) -> float:
        """The deviation of the values from their columns' means, or failing that their size."""
        around = (self.values - self.values.nanmean(0)).square().nanmean().sqrt().item()
        return around or self.values.nan_to_num().abs().max().item() or 1.0

    def _digest(self) -> str:
        table = torch.cat([self.points, self.values.nan_to_num(math.pi)], 1)
        return hashlib.sha256(table.numpy().tobytes()).hexdigest()[:16]

    def misses(self, state: Tensor) -> Tensor:
        """The misses of a state at each of its times, or of several. A missing value gives 0."""
        t, values = (v.repeat(len(state) // len(self.t), 1) for v in (self.t, self.values))
        seen = state
        if self.of is not None:
            seen = as_tensor(call(self.of, "of", t, state), "the result of of")
        if seen.shape != values.shape:
            what = "the state has" if self.of is None else "of gives"
            raise ValueError(
                f"the observations have {values.shape[1]} columns, but {what} shape "
                f"{('N', *seen.shape[1:])}; pass of=lambda t, x: ... to pick what is measured"
            )
        return finite_rows(seen, "of", t=t).where(~values.isnan(), 0.0) - values.nan_to_num()


def checked_unknowns(
    unknowns: Mapping[str, Unknown] | None, function: Callable[..., Any], name: str, arguments: int
) -> dict[str, Unknown]:
    if unknowns is not None and not isinstance(unknowns, Mapping):
        raise TypeError(f"unknowns must map names to dr.Unknown, got {unknowns!r}")
    for key, unknown in (unknowns or {}).items():
        if not isinstance(key, str) or not isinstance(unknown, Unknown):
            raise TypeError(f"unknowns must map names to dr.Unknown, got {key!r}: {unknown!r}")
        try:
            inspect.signature(getattr(function, "forward", function)).bind_partial(
                *range(arguments), **{key: 0}
            )
        except TypeError:
            raise ValueError(f"{name} does not take the unknown {key!r} by keyword") from None
    return dict(unknowns or {})
