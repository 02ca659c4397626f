"""The backward differentiation formula of order two (BDF2), with variable steps, on a mesh.

At equal steps h it solves (3u⁺ - 4u + u⁻) / 2h - L u⁺ ∈ reaction(u⁺), by semismooth Newton steps.
The order is fixed, and switches are not located in time.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from drpinn_fast.numerics.newton import Iterate, Newton
from drpinn_fast.numerics.step_control import StepController
from drpinn_fast.problems import SpatialProblem
from drpinn_fast.problems.calling import EvaluationError, linearized
from drpinn_fast.reference.pde.elements import Elements
from drpinn_fast.reference.pde.meshes import Mesh, Samples
from drpinn_fast.reference.selection import Selection, SteppingError
from drpinn_fast.residuals.repelling import SHARP, mean_across, repels

_FIRST_STEP = 1e-5  # of the horizon
_SHORTEST = 1e-13  # step, of the horizon
_CONTROLLER = StepController(order=3, least=0.2, most=2.0)  # the formula is stable up to 1 + √2
_NEWTON = Newton(tolerance=1.0, most_steps=30)  # a front moves by about a cell in each
_SETTLING = 3  # steps, before which a small update may only mean that a switch holds it
_NEWTON_SHARE = 0.02  # of a step's allowed error
_NO_SIZE = 1e-200  # stands for that of a state which is zero
_MOST_STEPS = 20_000
_MOST_WORK, _OVERHEAD = 2e8, 6000  # nodes times Newton steps, and a step's fixed cost in nodes


class TooMuchWorkError(SteppingError):
    """The grid is too fine for the steps that the problem needs."""


class Bdf2Integrator:
    """A step errs by at most `tolerance` of the root mean square, and is at most `longest`."""

    def __init__(
        self,
        selection: Selection,
        mesh: Mesh,
        jumps: tuple[Tensor, Tensor],
        tolerance: float,
        longest: float,
    ) -> None:
        self.selection, self.mesh = selection, mesh
        self.problem = cast(SpatialProblem, selection.problem)
        self.tolerance, self.longest = max(tolerance, 16 * selection.eps), longest
        self.elements = elements = Elements(self.problem, mesh, selection.dtype)
        self._places = mesh.nodes[elements.free]
        shares = elements.masses * mesh.region.importance(self._places)
        self._shares = shares / shares.sum()
        first, self._samples = (Samples(mesh, self._places, at[elements.free]) for at in jumps)
        u0 = first.mean(self.problem.initial_values(first.places.to(selection.dtype)).double())
        self.times, self.frames, self.size = [0.0], [u0], self._rms(u0)
        self._flux = u0.new_zeros(len(elements.flux_nodes), u0.shape[1])
        self._has_repelled, self._work = False, 0
        self._flux_samples = Samples(mesh, elements.flux_places, torch.tensor(False))
        self._on_edge = Selection(self.problem, None, selection.dtype, self.problem.flux)

    def _rms(self, values: Tensor) -> Tensor:
        return (self._shares.T @ values.square())[0].sqrt()

    def held_values(self, time: float) -> Tensor:
        edge = _points(time, self.mesh.nodes[self.elements.held]).to(self.selection.dtype)
        return self.problem.boundary_values(edge[:, :1], edge[:, 1:]).double()

    def run(self, knots: Sequence[float], most_values: float, least_size: Tensor) -> None:
        """Steps up to the horizon, landing on each knot. A size under `least_size` is nothing."""
        horizon, nodes = self.problem.horizon, self._places
        self.selection.scale_switches_at(_points(horizon / 2, nodes), self.frames[0])
        self.size, step = self.size.maximum(least_size), _FIRST_STEP * horizon
        most_steps = min(_MOST_STEPS, most_values / self.frames[0].numel())
        for knot in (*knots, horizon):
            while (left := knot - self.times[-1]) > _SHORTEST * horizon:
                # Equal steps up to the knot, since a very short one would hold back the next.
                step = left / math.ceil(left / min(step, self.longest) - 1e-9)
                step *= self._attempt(step)
                if step < _SHORTEST * horizon:
                    raise SteppingError.stuck(self.times[-1])
                if self._work > _MOST_WORK or len(self.times) > most_steps:
                    raise TooMuchWorkError(f"the steps became too many at t = {self.times[-1]:.6g}")

    def _attempt(self, step: float) -> float:
        """Takes the step if it is accurate. Returns the factor for the next one's length."""
        time, frames = self.times[-1] + step, self.frames
        predicted = _extrapolated(self.times[-3:], frames[-3:], time)
        ratio = step / (self.times[-1] - self.times[-2]) if len(frames) > 1 else 0.0
        weight = (1 + 2 * ratio) / (1 + ratio)
        base = frames[-1] + ratio**2 / (1 + 2 * ratio) * (frames[-1] - frames[-2:][0])
        try:
            u = self._solve(time, step / weight, base, predicted)
        except EvaluationError:
            # The prediction may have strayed; the error is real if the shortest step meets it too.
            if step < 16 * _SHORTEST * self.problem.horizon:
                raise
            u = None
        if u is None:
            return 0.25
        size = self.size.maximum(self._rms(u))
        # The formula's error is 2/11 of its distance from the parabola through the last three.
        excesses = 2 / 11 * self._rms(u - predicted) / (self.tolerance * size)
        # A start from zero has no size to be measured by.
        excess = excesses.where(self.size > 0 if len(frames) < 3 else size > 0, 0.0).max().item()
        # In a plane some node always meets a switch, which is not worth resolving each time.
        # The next mesh halves this floor, so its effect shows in their difference.
        is_rough = self.selection.jumps and self._places.shape[1] > 1
        floor = min(self.longest / 4, self.times[-1] / 20) if is_rough else 0.0
        if excess <= 2 or step <= floor:
            self.times.append(time)
            self.frames.append(u)
            self.size = size
        return max(_CONTROLLER.factor(excess), min(floor / step, _CONTROLLER.most))

    def _solve(self, time: float, step: float, base: Tensor, guess: Tensor) -> Tensor | None:
        """Solves (u - base) / step - L u ∈ reaction(u) and the flux's inclusion, if it can."""
        elements, selection = self.elements, self.selection
        time -= 2 * selection.eps * time + 1e-9 * step  # the data may jump at the step's end
        elements.move_to(time)
        masses, at, areas = elements.masses, elements.flux_nodes, elements.flux_areas
        held, count = self.held_values(time), len(guess)
        inside = _Equation(selection, time, self._samples, torch.full_like(guess[:, :1], step))
        if self._has_repelled and guess.shape[1] == 1:
            inside.spread_over(guess, elements.variation(guess, held))
        on_edge = _Equation(self._on_edge, time, self._flux_samples, step * areas / masses[at])
        unsure, allowed = _SETTLING if selection.jumps or self._on_edge.jumps else 0, self.size

        def evaluate(unknowns: Tensor) -> Iterate:
            nonlocal allowed
            u, flux = unknowns[:count], unknowns[count:]
            self._work += u.numel() + _OVERHEAD
            outflow = elements.apply_stiffness(u, held).index_add_(0, at, -areas * flux)
            residual, slope = inside.linearized((u - base) / step + outflow / masses, u)
            sides, blocks = masses * residual, masses[..., None] * slope
            # Growth beyond this is left to the iteration, which then asks for a shorter step.
            blocks.diagonal(0, 1, 2).add_(masses / step).clamp_(min=masses / step / 2)
            if edge := on_edge.linearized(flux, u[at]) if len(at) else None:
                sides.index_add_(0, at, areas * edge[0])
                blocks.index_add_(0, at, areas[..., None] * edge[1])
            size = self.size.maximum(self._rms(u))
            allowed = (_NEWTON_SHARE * self.tolerance + 16 * selection.eps) * size
            bound = self._rms(sides / blocks.diagonal(0, 1, 2))  # of the update
            error = (bound / allowed.clamp(min=_NO_SIZE)).max().item()
            return Iterate(unknowns, error, (blocks, sides, edge))

        def step_for(residual: tuple[Any, ...]) -> Tensor | None:
            blocks, sides, edge = residual
            if (update := elements.solve(blocks, sides)) is None or edge is None:
                return update
            return torch.cat([update, edge[0] - (edge[1] @ update[at, :, None])[..., 0]])

        def is_last(number: int, _: Iterate, update: Tensor) -> bool:
            return number > unsure and bool((self._rms(update[:count]) <= allowed).all())

        # The guess is never taken as it is, since a step's error is measured by its distance.
        start = evaluate(torch.cat([guess, self._flux]))._replace(error=math.inf)
        unknowns, error, _ = _NEWTON.solve(start, evaluate, step_for, is_last=is_last)
        self._has_repelled |= inside.has_repelled
        if error > _NEWTON.tolerance:
            return None
        self._flux = unknowns[count:]
        return unknowns[:count]


class _Equation:
    """A selection at some points, with a γ for each."""

    def __init__(self, selection: Selection, time: float, samples: Samples, gamma: Tensor) -> None:
        points, self._samples = _points(time, samples.places), samples
        self._selection, self._points, self._gamma, self._usual = selection, points, gamma, gamma
        self._wanted = selection.wanted(points)
        self._spread: tuple[Tensor, Tensor] | None = None
        self.has_repelled = False

    def _sharply(self, rate: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        """Returns the residual at several states, (K, rows, 1), for each row."""
        constants = rate[rows], self._points[rows], self._wanted[rows], SHARP * self._usual[rows]
        rate, *rest = (v.repeat(len(states), 1) for v in constants)
        return self._selection(rate, states.flatten(0, 1), *rest).view_as(states)

    def spread_over(self, u: Tensor, variation: Tensor) -> None:
        """Finds the nodes in whose cells a switch may repel."""
        everywhere = functools.partial(self._sharply, 0 * u, torch.arange(len(u)))
        if len(rows := repels(everywhere, u, 2 * variation).nonzero()[:, 0]):
            self._spread, self._gamma = (rows, variation[rows]), self._gamma.clone()
            self._gamma[rows] *= SHARP

    def linearized(self, rate: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the residual and its slope in u, each over its slope in the rate."""
        selection, gamma = self._selection, self._gamma
        spread, mean = self._samples.spread, self._samples.mean
        residual, slopes = linearized(
            selection, [spread(rate), spread(u)], self._points, self._wanted, spread(gamma)
        )
        residual, by_rate, by_state = map(mean, (residual, *slopes))
        if selection.jumps:
            # Newton's method would hold a node on a switch that in truth pushes it away.
            is_held = by_rate.diagonal(0, 1, 2) < 0.5
            pushes = is_held & (by_state.diagonal(0, 1, 2) * gamma < -1e-3)
            if (is_new := pushes.any(1, keepdim=True) & (gamma == self._usual)).any():
                self._gamma, self.has_repelled = torch.where(is_new, SHARP * gamma, gamma), True
                return self.linearized(rate, u)
        if self._spread:
            rows, width = self._spread
            sharply = functools.partial(self._sharply, rate, rows)
            residual[rows] = mean_across(sharply, u[rows], width)
        by_rate.diagonal(0, 1, 2).clamp_(min=selection.pull / 2)
        both = torch.cat([residual[..., None], by_state], -1)
        both = both / by_rate if u.shape[1] == 1 else torch.linalg.solve_ex(by_rate, both).result
        return both[..., 0], both[..., 1:]


def _points(time: float, x: Tensor) -> Tensor:
    return torch.cat([x.new_full((len(x), 1), time), x], 1)


def _extrapolated(times: list[float], frames: list[Tensor], time: float) -> Tensor:
    result = torch.zeros_like(frames[0])
    for own, frame in zip(times, frames, strict=True):
        weight = math.prod((time - other) / (own - other) for other in times if other != own)
        result.add_(frame, alpha=weight)
    return result
