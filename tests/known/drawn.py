"""Random problems whose answers are known without this package, and the true error of a solution.

The answers are closed forms, SciPy's stiff solvers, or plain splitting on a fine grid.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.integrate
import torch
from numpy.random import Generator
from torch import Tensor

import drpinn_fast as dr

ROD = dr.Box(0, 1)


class Known(NamedTuple):
    problem: dr.DifferentialInclusion | dr.ParabolicInclusion
    times: Tensor  # (N,)
    values: Tensor  # (N, d), or (N, places) with perhaps an axis of components
    places: Tensor | None = None

    def error_of(self, solution: Callable[..., Tensor]) -> float:
        """In the report's measure."""
        if self.places is None:
            errors = (solution(self.times) - self.values).abs().amax(0) / self.values.abs().amax(0)
        else:
            found = torch.stack([solution(t, self.places) for t in self.times.tolist()])
            values = self.values.view_as(found)
            errors = (found - values).norm(dim=1) / values.norm(dim=1).amax(0)
        return errors.nan_to_num(math.inf).max().item()


def _decades(rng: Generator, low: float, high: float, count: int | None = None) -> np.ndarray:
    return np.exp(rng.uniform(math.log(low), math.log(high), count))


def _times(horizon: float, count: int = 3001) -> Tensor:
    early = torch.logspace(-8, -2, count // 10, dtype=torch.float64)
    return horizon * torch.cat([torch.linspace(0, 1, count, dtype=torch.float64), early]).unique()


def _integrated(slope: Callable[..., list], x0: list[float], horizon: float, method: str) -> Known:
    """`slope(lib, t, *x)` is written for NumPy and torch alike."""
    times = _times(horizon)
    found = scipy.integrate.solve_ivp(
        lambda t, x: slope(np, t, *x),
        (0, horizon),
        x0,
        method,
        times.numpy(),
        rtol=1e-10,
        atol=1e-16,
    )
    problem = dr.DifferentialInclusion(
        lambda t, x: torch.cat(slope(torch, t, *x.split(1, 1)), 1), x0, horizon
    )
    return Known(problem, times, torch.from_numpy(found.y.T))


def stiff(rng: Generator) -> Known:
    """Modes of very different rates relax onto waves, in coordinates of very different sizes."""
    dim = rng.integers(2, 5)
    rates, sizes = (torch.tensor(_decades(rng, *ends, dim)) for ends in ((1, 1e6), (1e-5, 1e3)))
    modes = torch.eye(dim) + 0.3 * torch.tensor(rng.uniform(-1, 1, (dim, dim)))
    matrix, (pace, phase, offset) = (
        (modes * rates) @ modes.inverse(),
        torch.tensor(rng.random((3, dim))),
    )

    def rhs(t: Tensor, x: Tensor) -> Tensor:
        angle = 6 * (pace * t + phase)
        return sizes * (6 * pace * angle.cos() - (x / sizes - angle.sin()) @ matrix.T)

    t = _times(2.0)[:, None]
    values = sizes * ((6 * (pace * t + phase)).sin() + (offset * (-rates * t).exp()) @ modes.T)
    return Known(dr.DifferentialInclusion(rhs, values[0], 2.0), t[:, 0], values)


def kinetics(rng: Generator) -> Known:
    slow, back, fast = (np.array([0.04, 1e4, 3e7]) * _decades(rng, 0.1, 10, 3)).tolist()

    def slope(lib: object, t: Tensor, a: Tensor, b: Tensor, c: Tensor) -> list:
        first, second = slow * a - back * b * c, fast * b * b
        return [-first, first - second, second]

    return _integrated(slope, [1.0, 0.0, 0.0], float(_decades(rng, 0.3, 1e3)), "LSODA")


def unstable(rng: Generator) -> Known:
    """A wave from which every other trajectory flees."""
    growth, pace, t = rng.uniform(1, 8), rng.uniform(0.5, 3), _times(3.0)
    problem = dr.DifferentialInclusion(
        lambda t, x: growth * (x - (pace * t).cos()).tanh() - pace * (pace * t).sin(), [1.0], 3.0
    )
    return Known(problem, t, (pace * t).cos()[:, None])


def oscillating(rng: Generator) -> Known:
    pace, damping, cubic, drive = float(_decades(rng, 2, 20)), *rng.random(3).tolist()

    def slope(lib: object, t: Tensor, y: Tensor, v: Tensor) -> list:
        force = drive * lib.cos(0.7 * pace * t) - y - cubic * y**3
        return [v, pace**2 * force - damping * v]

    return _integrated(slope, [rng.uniform(0.2, 1), 0.0], 3.0, "DOP853")


def pulsed(rng: Generator) -> Known:
    rate, start, width = rng.uniform(0.3, 4), rng.uniform(0.1, 1.7), float(_decades(rng, 1e-4, 0.1))
    height, t = float(_decades(rng, 0.005, 2)) / width, _times(2.0)
    t = torch.cat([t, t.new_tensor([start + width])])
    problem = dr.DifferentialInclusion(
        lambda t, x: -rate * x + height * ((t > start) & (t < start + width)).to(x), [1.0], 2.0
    )
    on, off = ((-rate * (t - edge).relu()).exp() for edge in (start, start + width))
    return Known(problem, t, ((-rate * t).exp() + height / rate * (off - on))[:, None])


def switching(rng: Generator) -> Known:
    """A block that a wave pushes against dry friction."""
    grip, pace, state = rng.uniform(0.2, 1.1), rng.uniform(1, 5), rng.uniform(-1, 1)
    problem = dr.DifferentialInclusion(
        lambda t, x: (pace * t).cos() - grip * dr.Sign(x), [state], 4.0
    )
    t, values = np.linspace(0, 4, 400_001), [state]
    for push in np.diff(np.sin(pace * t) / pace).tolist():
        state += push
        values.append(state := math.copysign(max(abs(state) - grip * 1e-5, 0), state))
    return Known(
        problem, torch.tensor(t[::100]), torch.tensor(values[::100], dtype=torch.float64)[:, None]
    )


def kinked(rng: Generator) -> Known:
    """A point in a slot that swings ever wider."""
    play, pace, t = rng.uniform(0.1, 0.8), rng.uniform(1, 5), np.linspace(0, 3, 30_001)
    values = [0.0]
    for middle in (t * np.sin(pace * t) + t)[1:].tolist():
        values.append(min(max(values[-1], middle - play), middle + play))
    problem = dr.DifferentialInclusion(
        lambda t, x: -dr.NormalCone(t * (pace * t).sin() + t + dr.Box(-play, play), x), [0.0], 3.0
    )
    return Known(
        problem, torch.tensor(t[::10]), torch.tensor(values[::10], dtype=torch.float64)[:, None]
    )


def _split(problem: dr.ParabolicInclusion, react: Callable[..., np.ndarray]) -> Known:
    """Exact diffusion on the rod between half steps of `react(u, t, dt)`, the reaction's flow."""
    x, steps = torch.arange(1, 512, dtype=torch.float64)[:, None] / 512, 20_000
    u, dt = problem.u0(x)[:, 0].numpy(), problem.horizon / steps
    fade, frames = np.exp(-problem.diffusivity * dt * (np.pi * np.arange(1, 512)) ** 2), [u]
    for step in range(steps):
        u = scipy.fft.idst(fade * scipy.fft.dst(react(u, step * dt, dt / 2), 1), 1)
        u = react(u, (step + 0.5) * dt, dt / 2)
        if (step + 1) % 100 == 0:
            frames.append(u)
    times = torch.linspace(0, problem.horizon, len(frames), dtype=torch.float64)
    return Known(problem, times, torch.tensor(np.array(frames))[:, 1::2], x[1::2])


def _sine(x: Tensor, mode: int = 1) -> Tensor:
    return (mode * math.pi * x).sin()


def unstable_rod(rng: Generator) -> Known:
    """Allen–Cahn from a small seed."""
    growth, seed, diffusivity = rng.uniform(1, 7), *_decades(rng, 0.005, 0.3, 2).tolist()
    problem = dr.ParabolicInclusion(
        lambda t, x, u: growth * (u - u**3),
        lambda x: seed * (_sine(x, 2) + 0.3 * _sine(x)),
        ROD,
        1.0,
        diffusivity=diffusivity / 2,
    )
    return _split(
        problem, lambda u, t, dt: u / np.sqrt(u * u + (1 - u * u) * math.exp(-2 * growth * dt))
    )


def switching_rod(rng: Generator) -> Known:
    strength, second = float(_decades(rng, 0.05, 3)), rng.uniform(0, 1)
    problem = dr.ParabolicInclusion(
        lambda t, x, u: -strength * dr.Sign(u),
        lambda x: _sine(x) + second * _sine(x, 2),
        ROD,
        0.4,
        diffusivity=rng.uniform(0.2, 1),
    )
    return _split(problem, lambda u, t, dt: u - u.clip(-strength * dt, strength * dt))


def kinked_rod(rng: Generator) -> Known:
    top, rate = rng.uniform(0.15, 0.85), rng.uniform(-3, 3)
    problem = dr.ParabolicInclusion(
        lambda t, x, u: rate * u,
        lambda x: (x / top).minimum((1 - x) / (1 - top)),
        ROD,
        0.5,
        diffusivity=float(_decades(rng, 0.02, 1)),
    )
    return _split(problem, lambda u, t, dt: u * math.exp(rate * dt))


def pulsed_rod(rng: Generator) -> Known:
    start, width = 0.005 * rng.integers(20, 180), float(_decades(rng, 1e-3, 0.2))
    start, height = start - min(start / 2, width), float(_decades(rng, 0.01, 1)) / width
    shape = np.sin(np.pi * np.arange(1, 512) / 512) ** 3
    problem = dr.ParabolicInclusion(
        lambda t, x, u: height * _sine(x) ** 3 * ((t > start) & (t < start + width)),
        _sine,
        ROD,
        1.0,
        diffusivity=0.1,
    )
    return _split(
        problem,
        lambda u, t, dt: u + height * shape * max(0, min(t + dt, start + width) - max(t, start)),
    )


def oscillating_disc(rng: Generator) -> Known:
    """Made to order: (1 - r²)(1 + tilt x) cos(pace t), with a cubic sink that may be stiff."""
    pace, tilt, sink = rng.uniform(1, 25), rng.uniform(0, 1), float(_decades(rng, 0.3, 300))

    def shape(x: Tensor) -> Tensor:
        return (1 - x.square().sum(1, True)) * (1 + tilt * x[:, :1])

    def reaction(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        wave = (pace * t).cos()
        source = (4 + 8 * tilt * x[:, :1]) * wave - pace * (pace * t).sin() * shape(x)
        return source + sink * ((wave * shape(x)) ** 3 - u**3)

    x = torch.tensor(rng.uniform(-1, 1, (3000, 2)))
    x, t = x[x.norm(dim=1) < 1], torch.linspace(0, 0.5, 81, dtype=torch.float64)
    problem = dr.ParabolicInclusion(reaction, shape, dr.Ball(1, [0, 0]), 0.5)
    return Known(problem, t, (pace * t).cos()[:, None] * shape(x).T, x)


def _made_to_order(
    problem: dr.ParabolicInclusion, exact: Callable[[Tensor, Tensor], Tensor]
) -> Known:
    x, t = problem.even_places(1500), torch.linspace(0, problem.horizon, 41, dtype=torch.float64)
    return Known(problem, t, torch.cat([exact(time, x).T for time in t]), x)


def drifting_ring(rng: Generator) -> Known:
    """A wave on a ring, with a conductivity that varies and a drift."""
    pace, wave, slope, drift = (
        rng.uniform(1, 12),
        rng.uniform(1, 4),
        rng.uniform(0, 0.4),
        rng.uniform(-2, 2),
    )

    def exact(t: Tensor, x: Tensor) -> Tensor:
        return (wave * x[:, :1] - pace * t).sin()

    def reaction(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        along = (wave * (drift - slope) - pace) * (wave * x[:, :1] - pace * t).cos()
        return along + (0.5 + slope * x[:, :1]) * wave**2 * exact(t, x) + exact(t, x) - u

    ring = dr.Region(lambda x: 0.3 - (x.norm(dim=1, keepdim=True) - 0.7).abs(), dr.Box([-1, -1], 1))
    operator = dr.Diffusion(lambda t, x: 0.5 + slope * x[:, :1], [drift, 0])
    problem = dr.ParabolicInclusion(
        reaction, lambda x: exact(0, x), ring, 0.5, boundary=exact, operator=operator
    )
    return _made_to_order(problem, exact)


def cooled_rod(rng: Generator) -> Known:
    """A mode of Robin's condition, which grows or decays."""
    wave, growth = rng.uniform(0.3, 1.4) + math.pi * rng.integers(2), rng.uniform(-2, 6)
    flux = dr.Flux(lambda t, x, u: -0.2 * wave * math.tan(wave) * x * u)
    problem = dr.ParabolicInclusion(
        lambda t, x, u: growth * u,
        lambda x: (wave * x).cos(),
        ROD,
        1,
        diffusivity=0.2,
        boundary=flux,
    )
    return _made_to_order(
        problem, lambda t, x: ((growth - 0.2 * wave**2) * t).exp() * (wave * x).cos()
    )


def european(rng: Generator) -> Known:
    """The mean of a kinked payoff in four to eight dimensions, by Bachelier's formula."""
    dim, rate, drift, strike = rng.integers(4, 9), *rng.uniform(-0.3, 0.3, 3).tolist()
    mix, weights = (torch.tensor(rng.normal(size=(dim, k))) / math.sqrt(dim) for k in (dim, 1))
    spread = (mix.T @ weights).norm()
    problem = dr.ParabolicInclusion(
        lambda t, x, u: -rate * u,
        lambda x: (x @ weights - strike * spread).relu(),
        dr.WholeSpace([0] * dim),
        1,
        operator=dr.Ito(drift / 3, mix),
    )
    z = drift / 3 * weights.sum() / spread - strike
    mean = spread * (z * torch.special.ndtr(z) + (-z * z / 2).exp() / math.sqrt(2 * math.pi))
    return Known(problem, torch.ones(1).double(), math.exp(-rate) * mean.view(1, 1), 0 * weights.T)


def turning_pair(rng: Generator) -> Known:
    """Two components that turn into each other, and diffuse at different rates."""
    pace, growth, rates = (
        rng.uniform(1, 12),
        rng.uniform(-1, 3),
        torch.tensor(_decades(rng, 0.01, 0.3, 2)),
    )
    matrix = torch.tensor([[growth, pace], [-pace, growth]], dtype=torch.float64)
    problem = dr.ParabolicInclusion(
        lambda t, x, u: u @ matrix,
        lambda x: _sine(x).repeat(1, 2),
        ROD,
        1,
        operator=dr.Diffusion(rates),
    )
    t, x = torch.linspace(0, 1, 41, dtype=torch.float64), problem.even_places(200)
    flows = torch.matrix_exp(t[:, None, None] * (matrix - math.pi**2 * rates.diag()))
    return Known(problem, t, flows.sum(1)[:, None] * _sine(x), x)


ORDINARY = [stiff, kinetics, unstable, oscillating, pulsed, switching, kinked]
PARABOLIC = [unstable_rod, switching_rod, kinked_rod, pulsed_rod, oscillating_disc]
GENERAL = [drifting_ring, cooled_rod, european, turning_pair]
_KINDS = [*ORDINARY, *PARABOLIC, *ORDINARY, *GENERAL]  # a PDE costs ten ODEs
TRAININGS = ["full", "brief", "none"]


def solved(known: Known, training: str, rng: Generator) -> dr.Solution:
    """Short of full training the tolerance is lax, so that the verdict rests on the estimate."""
    if training == "full":
        recipe = dr.Recipe()
    elif training == "none":
        recipe = dr.Recipe(steps=0, tolerance=1e3, windows=None if known.places is None else False)
    elif known.places is not None and known.problem.inputs <= 4 and rng.random() < 0.5:
        recipe = dr.Recipe(
            dr.Splines(int(_decades(rng, 8, 30)) * (known.problem.inputs - 1) ** 2),
            goal=float(_decades(rng, 1e-3, 0.1)),
            tolerance=1e3,
        )
    elif known.places is not None:
        recipe = dr.Recipe(dr.MLP(20, 2), steps=int(_decades(rng, 15, 300)), tolerance=1e3)
    elif rng.random() < 0.5:
        recipe = dr.Recipe(goal=float(_decades(rng, 2e-3, 0.2)), steps=400, tolerance=1e3)
    else:
        recipe = dr.Recipe(windows=False, steps=int(rng.integers(3, 25)), tolerance=1e3)
    return dr.solve(known.problem, recipe, seed=int(rng.integers(1000)), progress=False)


class Outcome(NamedTuple):
    draw: int
    kind: str
    training: str
    converged: bool
    estimate: float | None
    error: float
    limit: float

    @property
    def is_wrongly_converged(self) -> bool:
        return self.converged and not self.error <= 2 * self.limit

    @property
    def must_be_close(self) -> bool:
        """Whether the estimate is promised to be within 3× of the error."""
        return 3e-3 <= self.error <= 0.3


def outcome(index: int) -> Outcome:
    rng, kind = np.random.default_rng(index), _KINDS[index % len(_KINDS)]
    known, training = kind(rng), TRAININGS[index % len(TRAININGS)]
    solution = solved(known, training, rng)
    found = solution.report.converged, solution.report.error, known.error_of(solution)
    return Outcome(index, kind.__name__, training, *found, known.problem.error_limit)
