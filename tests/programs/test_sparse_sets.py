"""Sparse matrices in sets. The judge is the dense kernels, which the engines do not use."""

import copy
import io
import pickle

import pytest
import torch
from scipy import sparse
from torch import nn
from torch.testing import assert_close

import drpinn_fast as dr
from known.banded import band
from zoo import normal, positive

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")

DIM = 18
X = 2 * normal(5, DIM, seed=7)


def banded(name, seed=0):
    rows, columns, shape = band(name, DIM)
    values = normal(len(rows), seed=seed)
    values = torch.where(rows == columns, 2.0, values.tanh() / 2) if name == "Q" else values
    return dr.Sparse(rows, columns, values, shape)


G, E, Q = banded("G"), banded("E", 1), banded("Q", 2)


def in_halves(matrix):
    """Each entry twice, and backwards."""
    places = matrix.nonzero().repeat(2, 1).flip(0).T
    return dr.Sparse(*places.numpy().astype("int32"), matrix[tuple(places)] / 2, matrix.shape)


FORMATS = {
    "repeated": in_halves,
    "scipy csr": lambda matrix: sparse.csr_matrix(matrix.numpy()),
    "scipy array": lambda matrix: sparse.csc_array(matrix.numpy()),
    "coo": lambda matrix: matrix.to_sparse(),
    "csr": lambda matrix: matrix.to_sparse_csr(),
    "csc": lambda matrix: matrix.to_sparse_csc(),
    "learned coo": lambda matrix: nn.Parameter(matrix.to_sparse()),
    "learned csr": lambda matrix: nn.Parameter(matrix.to_sparse_csr()),
}


def rows_of(G, E):
    return dr.Polyhedron(G, 0.4) & dr.Affine(E, 0.1) & dr.Preimage(dr.Box(-0.9, 9), G, 0.1)


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_serves_wherever_a_matrix_does(name):
    def answers(G, E, Q):
        C = rows_of(G, E)
        best = dr.minimize(C, X, Q)
        return C.project(X), C.distance(X, Q), dr.Box(0, 1).project(X, Q), best[:2]

    dense = [matrix.to_dense() for matrix in (G, E, Q)]
    assert_close(answers(*map(FORMATS[name], dense)), answers(*dense))


@pytest.mark.parametrize("name", ["learned coo", "learned csr"])
def test_a_sparse_tensor_is_learned(name):
    dense = G.to_dense().requires_grad_()
    matrix = FORMATS[name](dense.detach())
    C = dr.Polyhedron(matrix, 0.4)
    for given in (C, dr.Polyhedron(dense, 0.4)):
        given.project(X).square().sum().backward()
    assert_close(matrix.grad.to_dense(), dense.grad * (dense != 0))
    with torch.no_grad():
        matrix.mul_(2)
    assert_close(C.project(X), dr.Polyhedron(dense, 0.2).project(X))


def test_a_batch_of_sparse_tensors_may_differ_in_pattern():
    dense = G.to_dense() * (normal(5, *G.shape, seed=3) > -0.5)
    assert_close(*[dr.Polyhedron(A, 0.4).project(X) for A in (dense.to_sparse(), dense)])


FACTORS = torch.tensor([[2.0], [-1.0], [0.0], [-3.0], [1.0]], dtype=torch.float64)
BOX = dr.Box(-1, 1)
USES = {
    "squared distance": lambda C: C.squared_distance(X),
    "float32": lambda C: C.project(X.float()),
    "contains": lambda C: C.contains(torch.cat([X, C.project(X)])),
    "support point": lambda C: (C & BOX).support_point(X),
    "normal cone": lambda C: dr.NormalCone(C, C.project(X).detach()).project(X.flip(0)),
    "ball": lambda C: (C & dr.Ball(2.0)).project(X),
    "nearest": lambda C: dr.Intersection(C, dr.Box(3, 4), on_empty="nearest").project(X),
    "algebra": lambda C: (X[0] - 2 * C).project(X),
    "algebra within": lambda C: ((X / 99 - FACTORS * C) & BOX).project(X),
    "product": lambda C: (dr.Product(C, dr.Simplex()) & BOX).project(torch.cat([X, X], -1)),
    "mask": lambda C: (C & BOX).project(X.index_fill(1, torch.tensor(3), -torch.inf)),
    "far": lambda C: (C & BOX).project(X.index_fill(1, torch.tensor(3), -1e30)),
    "ellipsoid in a metric": lambda C: dr.Ellipsoid(positive(DIM)).project(C.project(X), Q),
}


@pytest.mark.parametrize("name", USES)
def test_a_sparse_set_is_its_dense_one(name):
    values = G.values.clone().requires_grad_()
    matrix = dr.Sparse(G.rows, G.columns, values, G.shape)
    got, expected = (
        USES[name](dr.Preimage(dr.Box(-0.3, 0.4), M)) for M in (matrix, matrix.to_dense())
    )
    assert_close(got, expected)
    if got.requires_grad and name != "normal cone":
        assert_close(*[torch.autograd.grad(y.sin().sum(), values) for y in (got, expected)])


@pytest.mark.parametrize("dim", [DIM, 3000], ids=["small", "beyond the kernels"])
@pytest.mark.parametrize("method", ["project", "squared_distance"])
def test_empty_sets_and_nan_points(dim, method):
    A = dr.Sparse([0, 0], [0, 1], normal(2).abs().requires_grad_(), (1, dim))
    b, x = torch.tensor([[0.1], [-1.0], [0.1]]), positive(3, dim)
    x[2, 5] = torch.nan

    def answers(x, b, on_empty):
        return getattr(dr.Polyhedron(A, b, on_empty) & dr.Box(0, 1), method)(x)

    with pytest.raises(dr.InvalidSetError, match=r"empty.*index 1"):
        answers(x, b, "raise")
    with pytest.raises(dr.InvalidSetError):
        answers(x, b * torch.nan, "raise")
    assert answers(x, b[0], "raise")[2].isnan().all()
    mixed, alone = answers(x.requires_grad_(), b, "nan"), answers(x[0], b[0], "raise")
    assert mixed[1:].isnan().all()
    got, expected = (torch.autograd.grad(y.square().sum(), (x, A.values)) for y in (mixed, alone))
    assert_close((got[0][:2], got[1]), (expected[0][:2], expected[1]))


@pytest.mark.parametrize("dim", [DIM, 3000], ids=["small", "beyond the kernels"])
def test_a_sparse_metric_must_be_definite(dim):
    rows, columns, shape = band("Q", dim)
    degrees = torch.bincount(rows).double()[rows] - 1

    def project(ridge):  # in a path's Laplacian
        metric = dr.Sparse(rows, columns, torch.where(rows == columns, degrees + ridge, -1), shape)
        return dr.Box(0, 1).project(normal(2, dim), metric)

    assert project(1e-6).isfinite().all()
    for ridge in (0.0, -1e-9, -1.0, torch.nan):
        with pytest.raises(dr.InvalidSetError, match="metric must be"):
            project(ridge)


def layer_of(values):
    A = dr.Sparse(G.rows, G.columns, values, G.shape)
    return dr.Projection(dr.Polyhedron(A, 0.4) & dr.Box(-torch.inf, 1), metric=Q)


LAYERS = {"Sparse": lambda scale: layer_of(nn.Parameter(scale * G.values))} | {
    name: lambda scale, name=name: dr.Projection(
        rows_of(*[FORMATS[name](scale * M.to_dense()) for M in (G, E)]), FORMATS[name](Q.to_dense())
    )
    for name in ("scipy csr", "csr", "learned coo")
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_is_copied_saved_and_moved(name):
    layer, other = LAYERS[name](1.0), LAYERS[name](3.0)
    expected, file = layer(X), io.BytesIO()
    assert not torch.allclose(other(X), expected)
    torch.save(layer.state_dict(), file)
    file.seek(0)
    other.load_state_dict(torch.load(file))
    # Torch cannot deepcopy a sparse Parameter.
    copied = layer if name == "learned coo" else copy.deepcopy(layer)
    for twin in (copied, pickle.loads(pickle.dumps(layer)), other):
        assert_close(twin(X), expected)
    assert_close(layer.to(torch.float32)(X.float()), expected.float())


@pytest.mark.parametrize("name", ["Sparse", "scipy csr"])
def test_a_layer_is_exported(name):
    layer, file = LAYERS[name](1.0), io.BytesIO()
    shapes = ({0: torch.export.Dim("n")},)
    torch.export.save(torch.export.export(layer, (X,), dynamic_shapes=shapes), file)
    file.seek(0)
    loaded, x = torch.export.load(file).module(), normal(9, DIM).requires_grad_()
    assert_close(loaded(x), layer(x))
    assert_close(*[torch.autograd.grad(f(x).square().sum(), x) for f in (loaded, layer)])


def test_a_layer_learns_its_values():
    x = 2 * normal(32, DIM)
    layer, target = layer_of(nn.Parameter(G.values + normal(18, seed=9) / 9)), layer_of(G.values)(x)
    optimizer = torch.optim.LBFGS(layer.parameters(), max_iter=80, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        (value := (layer(x) - target).square().sum()).backward()
        return value

    optimizer.step(loss)
    assert_close(layer.set.sets[0].A.values, G.values, atol=1e-3, rtol=0)
