"""Linear finite elements with lumped masses M turn -L u into M⁻¹K u, for the stiffness matrix K.

The coefficients are sampled and never differentiated. A drift gets no upwinding.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from drpinn_fast.numerics.banded import Banded
from drpinn_fast.problems import SpatialProblem
from drpinn_fast.problems.operators import Coefficients
from drpinn_fast.reference.pde.meshes import Mesh

_LINEAR_TOLERANCE = 1e-4  # of a Newton update, which is itself a small correction
_MOST_ITERATIONS = 2000
_JUMP, _LAYERS = 1.1, 64  # a ratio of conductivities within an element, and its samples then


class Elements:
    """Nodes are `held` at the boundary's values, or `free`.

    A flux acts at `flux_places`, on the free nodes `flux_nodes`, over `flux_areas`.
    """

    def __init__(self, problem: SpatialProblem, mesh: Mesh, dtype: torch.dtype) -> None:
        self.problem, self.mesh, self._dtype = problem, mesh, dtype
        places, areas = mesh.facet_points()
        middles = (places[:, 0] + (places - places[:, :1]).mean(1)).to(dtype)
        if problem.flux and not mesh.region.is_box:  # users may ask how near the boundary x is
            middles = _onto_boundary(mesh, middles.double()).to(dtype)
        has_flux = problem.flux.applies(middles) if problem.flux else areas < 0
        is_held = torch.zeros(len(mesh.nodes), dtype=torch.bool)
        is_held[mesh.facets[~has_flux]] = True
        self.held, self.free = is_held.nonzero()[:, 0], (~is_held).nonzero()[:, 0]
        acts = has_flux[:, None] & ~is_held[mesh.facets]
        self.flux_places, self.flux_areas = places[acts], areas[:, None].expand_as(acts)[acts, None]
        if len(self.flux_places) and not mesh.region.is_box:
            self.flux_places = _onto_boundary(mesh, self.flux_places)
        self.flux_nodes = ((~is_held).cumsum(0) - 1)[mesh.facets[acts]]
        self.masses = mesh.masses[self.free]
        self._given: list[Coefficients] = []

    def _coefficients(self, time: float, x: Tensor) -> Coefficients:
        x = x.to(self._dtype)
        return self.problem.operator.given(torch.full_like(x[:, :1], time), x, self.problem.dim)

    def move_to(self, time: float) -> None:
        """Assembles -L with the coefficients of this time, if they have changed."""
        operator, mesh, components = self.problem.operator, self.mesh, self.problem.dim
        if self._given and operator.is_constant:
            return
        places = [mesh.centroids, *[mesh.nodes] * (not operator.is_conservative)]
        given = [self._coefficients(time, x) for x in places]
        pairs = zip(given, self._given, strict=False)
        if self._given and all(all(map(torch.equal, a[:2], b[:2])) for a, b in pairs):
            return
        self._given = given
        conductivity, drift = given[0].conductivity.double(), given[0].drift.double()
        if operator.is_conservative and len(conductivity) > 1:
            conductivity = self._in_series(time, conductivity)
        if len(given) > 1 and len(given[1].spread) > 1:  # tr(A D²u) is div(A ∇u) - div A · ∇u
            nodal = given[1].conductivity.double()[mesh.simplices]
            drift = drift - torch.einsum("ekcij,eki->ecj", nodal, mesh.gradients)
        self._is_symmetric = components == 1 and not drift.any()
        gradients, width = mesh.gradients[:, None], mesh.simplices.shape[1]
        advection = (drift[:, :, None] @ gradients.mT) / width
        entries = gradients @ conductivity @ gradients.mT - advection
        entries = (entries * mesh.volumes[:, None, None, None]).expand(-1, components, -1, -1)
        size = len(mesh.nodes) * components
        dofs = torch.arange(size, dtype=torch.int32).view(-1, components)
        own = dofs[mesh.simplices].mT
        is_kept = entries.abs() > 1e-12 * entries.abs().amax((2, 3), keepdim=True)
        where = [v.expand_as(entries)[is_kept].numpy() for v in (own[..., None], own[:, :, None])]
        whole = scipy.sparse.csr_array((entries[is_kept].numpy(), tuple(where)), shape=(size, size))
        free, held = (dofs[nodes].flatten().numpy() for nodes in (self.free, self.held))
        rows = whole[free]
        self._stiffness, self._coupling = rows[:, free], rows[:, held]
        if mesh.nodes.shape[1] == 1:
            self._band = np.zeros((len(free), 2 * components + 1))
            for k in (components, 0, -components):
                columns = slice(max(k, 0), len(free) + min(k, 0))
                self._band[columns, components - k] = self._stiffness.diagonal(k)

    def _in_series(self, time: float, conductivity: Tensor) -> Tensor:
        """Takes the harmonic mean in each element within which the conductivity jumps."""
        mesh, dim = self.mesh, self.mesh.nodes.shape[1]
        nodal = self._coefficients(time, mesh.nodes).conductivity.double()
        least, most = nodal.diagonal(0, 2, 3)[mesh.simplices].aminmax(dim=1)
        if not (jumps := (most > _JUMP * least).flatten(1).any(1)).any():
            return conductivity
        cuts = torch.quasirandom.SobolEngine(dim).draw(_LAYERS, dtype=least.dtype) + 0.5 / _LAYERS
        shares = cuts.sort(1).values.diff(prepend=0 * cuts[:, :1], append=cuts[:, :1] ** 0)
        samples = (shares @ mesh.nodes[mesh.simplices[jumps]]).flatten(0, 1)
        layers = self._coefficients(time, samples).conductivity.double()
        means = layers.inverse().unflatten(0, (-1, _LAYERS)).mean(1).inverse()
        return conductivity.index_put((jumps,), means)

    def apply_stiffness(self, u: Tensor, held_values: Tensor) -> Tensor:
        """Returns K u at the free nodes, which leaves out any flux."""
        from_held = self._coupling @ held_values.flatten().numpy()
        return torch.from_numpy(self._stiffness @ u.flatten().numpy() + from_held).view_as(u)

    def variation(self, u: Tensor, held_values: Tensor) -> Tensor:
        whole = u.new_empty(len(self.mesh.nodes), u.shape[1])
        whole[self.free], whole[self.held] = u, held_values
        return self.mesh.variation(whole)[self.free]

    def solve(self, blocks: Tensor, sides: Tensor) -> Tensor | None:
        """Solves (K + B) u = `sides`, (N, m), for the stiffness K and the `blocks` B, (N, m, m)."""
        if self.mesh.nodes.shape[1] > 1:
            found = self._solve_iterated(blocks.numpy(), sides.flatten().numpy())
            return torch.from_numpy(found).view_as(sides)
        band, width = self._band.copy(), blocks.shape[1]
        for j in range(width):
            band[j::width, width - j : 2 * width - j] += blocks.numpy()[:, :, j]
        system = Banded(upper=width)
        system.update(band)
        return system.solve(sides.reshape(-1, 1)).view_as(sides) if system.factor() else None

    def _solve_iterated(self, blocks: np.ndarray, sides: np.ndarray) -> np.ndarray:
        places = np.arange(len(blocks) + 1)
        added = scipy.sparse.bsr_array((blocks, places[:-1], places), self._stiffness.shape)
        matrix = (self._stiffness + added.tocsr()).tocsr()
        # Starting from the diagonal's answer keeps rows that a switch holds from setting the scale.
        diagonal = np.abs(matrix.diagonal())
        start, scale = sides / diagonal, diagonal**-0.5
        left = scale * (sides - matrix @ start)
        matrix.data *= np.repeat(scale, np.diff(matrix.indptr)) * scale[matrix.indices]
        if not (size := np.linalg.norm(left)):
            return start
        method = scipy.sparse.linalg.cg if self._is_symmetric else scipy.sparse.linalg.bicgstab
        rest, failed = method(matrix, left / size, rtol=_LINEAR_TOLERANCE, maxiter=_MOST_ITERATIONS)
        if failed:
            rest = scipy.sparse.linalg.spsolve(matrix, left / size)
        return start + size * scale * rest


def _onto_boundary(mesh: Mesh, x: Tensor) -> Tensor:
    """Moves places from a flat facet to the curved boundary beside it."""
    region = mesh.region
    hop = region.normals(x) * (region.upper - region.lower).min() / mesh.cells / 2
    brackets = (region.level(x - hop) < 1) & (region.level(x + hop) > 1) & (region.level(x) != 1)
    return region.crossing(x - hop, x + hop).where(brackets, x)
