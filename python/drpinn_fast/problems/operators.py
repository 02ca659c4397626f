"""The operator L of a parabolic inclusion. A coefficient is a constant or a function of (t, x)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drpinn_fast.problems.calling import call, finite_rows, jacobian_of, require_rows
from drpinn_fast.sets.values import Values, as_tensor

Coefficient = Values | Callable[[Tensor, Tensor], Any]

# Autograd misses a jump of the conductivity, so training spreads the resistance over a layer that
# reaches this share of the domain to either side, by the number of dimensions.
_LAYER_WIDTHS = {1: 4e-3, 2: 1.5e-2, 3: 4e-2}
_LEAST_JUMP = 1e-2


class Coefficients(NamedTuple):
    """L u = tr(S S' D²u) + drift · ∇u at N points. The first two axes may have length one."""

    spread: Tensor  # S, (N, components, n, k)
    drift: Tensor  # (N, components, n)
    diffusivity: float = 0.0  # if L is that multiple of the Laplacian

    @staticmethod
    def laplacian(diffusivity: float, x: Tensor) -> "Coefficients":
        spread = math.sqrt(diffusivity) * torch.eye(x.shape[1], dtype=x.dtype)
        return Coefficients(spread[None, None], x.new_zeros(1, 1, x.shape[1]), diffusivity)

    @property
    def conductivity(self) -> Tensor:
        return self.spread @ self.spread.mT


class Operator:
    """`diffusivity` is positive only for a constant multiple of the Laplacian."""

    diffusivity = 0.0
    is_conservative = False  # the conductivity stands inside the divergence
    is_constant: bool

    def given(self, t: Tensor, x: Tensor, components: int) -> Coefficients:
        """It reads only the coefficients' values, so it lacks the conductivity's divergence."""
        raise NotImplementedError

    def local(
        self, t: Tensor, x: Tensor, components: int, box: tuple[Tensor, Tensor]
    ) -> Coefficients:
        return self.given(t, x, components)


def _constant(value: Coefficient, name: str) -> Any:
    if callable(value):
        return value
    tensor = as_tensor(value, name).detach().double().cpu()
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite")
    return tensor


def _evaluated(coefficient: Any, name: str, t: Tensor, x: Tensor) -> Tensor:
    """Its values have a leading axis for the points, which has length one for a constant."""
    if not callable(coefficient):
        return coefficient.to(x)[None]
    value = as_tensor(call(coefficient, name, t, x), f"the result of {name}").to(x)
    is_pointwise = value.ndim > 1 and len(value) == len(x)
    if value.ndim == 1 and len(value) == len(x) != x.shape[1]:
        raise ValueError(f"{name} must give a row for each point, such as (N, 1), but gave (N,)")
    value = value if is_pointwise else value[None]
    finite_rows(value.reshape(len(value), -1), name, t=t, x=x)
    return value


def _vector(coefficient: Any, name: str, t: Tensor, x: Tensor) -> Tensor:
    value, dim = _evaluated(coefficient, name, t, x), x.shape[1]
    if value.shape[1:] not in ((), (dim,)):
        raise ValueError(
            f"{name} must be a number, or have {dim} coordinates like x, "
            f"got shape {tuple(value.shape[1:])}"
        )
    return value.view(len(value), 1, -1).expand(-1, 1, dim)


class Diffusion(Operator):
    """L u = div(a ∇u) - v · ∇u.

    Args:
        conductivity: a, which is positive: a number, one for each component of the state, or a
            symmetric (n, n) matrix. Or a function of (t, x) that gives (N, 1), (N, m) or (N, n, n).
        velocity: v, as (n,) or a function that gives (N, n); by default none.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Diffusion(lambda t, x: 1 + x**2, velocity=[0.5]).is_constant
        False
    """

    is_conservative = True

    def __init__(self, conductivity: Coefficient, velocity: Coefficient | None = None) -> None:
        self.conductivity = a = _constant(conductivity, "conductivity")
        self.velocity = _constant(0.0 if velocity is None else velocity, "velocity")
        self.is_constant = not (callable(a) or callable(self.velocity))
        if not callable(a) and a.ndim < 2 and not (a > 0).all():
            raise ValueError(f"conductivity must be positive, got {a.tolist()}")
        if self.is_constant and a.ndim == 0 and not self.velocity.any():
            self.diffusivity = a.item()

    def _values(self, t: Tensor, x: Tensor, components: int) -> Tensor:
        """The conductivity, as (N, components) or (N, n, n)."""
        a, dim = _evaluated(self.conductivity, "conductivity", t, x), x.shape[1]
        if a.shape[1:] == (dim, dim):
            return (a + a.mT) / 2
        if a.shape[1:] not in ((), (1,), (components,)):
            raise ValueError(
                f"conductivity must be a number, one for each of the {components} components, or a "
                f"({dim}, {dim}) matrix, got shape {tuple(a.shape[1:])}"
            )
        a = a.view(len(a), -1)
        require_rows((a > 0).all(1), "conductivity must be positive, but is not", t=t, x=x)
        return a

    def given(self, t: Tensor, x: Tensor, components: int) -> Coefficients:
        if self.diffusivity:
            return Coefficients.laplacian(self.diffusivity, x)
        a, drift = self._values(t, x, components), -_vector(self.velocity, "velocity", t, x)
        if a.ndim == 2:
            identity = torch.eye(x.shape[1], dtype=x.dtype)
            return Coefficients(a.sqrt()[..., None, None] * identity, drift)
        root, failed = torch.linalg.cholesky_ex(a)
        require_rows(failed == 0, "conductivity must be positive definite, but is not", t=t, x=x)
        return Coefficients(root[:, None], drift)

    def local(
        self, t: Tensor, x: Tensor, components: int, box: tuple[Tensor, Tensor]
    ) -> Coefficients:
        given = self.given(t, x, components)
        if not callable(self.conductivity):
            return given
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            a = self._values(t, x, components)
            if a.ndim == 3:
                parts = [jacobian_of(column, x).diagonal(0, 1, 2).sum(1) for column in a.unbind(2)]
                return given._replace(drift=given.drift + torch.stack(parts, 1)[:, None])
            slopes = jacobian_of(a, x)
        if x.shape[1] not in _LAYER_WIDTHS:
            return given._replace(drift=given.drift + slopes)
        a, x, (lower, upper) = a.detach(), x.detach(), (corner.to(x) for corner in box)
        resistances = (1 / a[..., None]).repeat(1, 1, x.shape[1])
        for axis, hop in enumerate(torch.diag(_LAYER_WIDTHS[x.shape[1]] * (upper - lower))):
            rows, jump, share = _jumps(
                lambda rows, x: self._values(t[rows], x.clamp(lower, upper), components), x, hop
            )
            # From 0 to 1 across the layer, with two continuous derivatives, and its slope.
            ramp = share**3 * (10 - 15 * share + 6 * share**2)
            steepness = 30 * (share - share**2) ** 2
            resistances[rows, :, axis] += jump * (ramp - (share > 0.5).to(ramp))
            rise = jump * steepness / (2 * hop[axis])
            slopes[rows, :, axis] -= rise / resistances[rows, :, axis] ** 2
        return Coefficients(torch.diag_embed(resistances.rsqrt()), given.drift + slopes)


def _jumps(
    conductivity: Callable[[Tensor, Tensor], Tensor], x: Tensor, hop: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The rows within a hop of a jump, that of the resistance, and their share of its layer."""
    rows = torch.arange(len(x))
    behind, here, ahead = (conductivity(rows, x + side * hop) for side in (-1, 0, 1))
    rows = rows[((ahead - 2 * here + behind).abs() > _LEAST_JUMP * here).any(1)]
    behind, ahead, place = behind[rows], ahead[rows], torch.zeros_like(x[rows, :1])
    for power in range(1, 22 * bool(len(rows))):
        here = conductivity(rows, x[rows] + place * hop)
        is_past = (here - behind).abs().amax(1, True) > (here - ahead).abs().amax(1, True)
        behind, ahead = behind.where(is_past, here), here.where(is_past, ahead)
        place = place + (1 - 2 * is_past.to(place)) / 2**power
    return rows, 1 / ahead - 1 / behind, (1 - place) / 2


class Ito(Operator):
    """L u = b · ∇u + ½ tr(σ σ' D²u), which generates the process dX = b dt + σ dW.

    Args:
        drift: b, as a number, (n,), or a function of (t, x) that gives (N, n).
        volatility: σ, as a number, a diagonal (n,) or a matrix (n, k). Or a function that gives (N,
            1), (N, n) or (N, n, k).

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Ito(0.05 - 0.2**2 / 2, 0.2).is_constant  # the logarithms of independent assets
        True
    """

    def __init__(self, drift: Coefficient, volatility: Coefficient) -> None:
        self.drift = _constant(drift, "drift")
        self.volatility = _constant(volatility, "volatility")
        self.is_constant = not (callable(self.drift) or callable(self.volatility))

    def given(self, t: Tensor, x: Tensor, components: int) -> Coefficients:
        sigma, dim = _evaluated(self.volatility, "volatility", t, x), x.shape[1]
        if sigma.shape[1:] in ((), (1,), (dim,)):
            sigma = torch.diag_embed(sigma.view(len(sigma), -1).expand(-1, dim))
        if sigma.ndim != 3 or sigma.shape[1] != dim or not sigma.shape[2]:
            raise ValueError(
                f"volatility must be a number, ({dim},) or ({dim}, k) for x of {dim} coordinates, "
                f"got shape {tuple(sigma.shape[1:])}"
            )
        return Coefficients(sigma[:, None] / math.sqrt(2), _vector(self.drift, "drift", t, x))


def euler_step(local: Coefficients, x: Tensor, duration: Tensor | float, noise: Tensor) -> Tensor:
    """An Euler–Maruyama step of the process that L generates, by standard normal `noise` (N, k)."""
    spread = local.spread[:, local.spread.square().sum((0, 2, 3)).argmax()]
    kick = noise @ spread[0].T if len(spread) == 1 else (spread @ noise[..., None])[..., 0]
    return x + duration * local.drift.mean(1) + (2 * duration) ** 0.5 * kick
