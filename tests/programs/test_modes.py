"""Each way of using torch must agree with plain reverse mode, which test_derivatives.py checks."""

import io
import subprocess
import sys

import pytest
import torch
from torch import func, nn
from torch.autograd import functional
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import drpinn_fast as dr
from drpinn_fast.ops import backend
from drpinn_fast.ops.programs import layout, primitives
from known.banded import LONG, Banded, joined, tracked
from zoo import definite, normal, positive

CASES = {"dense": Banded(), "sparse": Banded(is_sparse=True, smoothing=0.05)}
both = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def gradients(answers, leaves, **options):
    return torch.autograd.grad(answers.sin().sum(), leaves, **options)


def assert_same(f, g, inputs):
    leaves = tracked(inputs)
    got, expected = f(*leaves), g(*leaves)
    assert_close(got, expected)
    assert_close(gradients(got, leaves), gradients(expected, leaves))


@both
def test_jacobians(case):
    f, inputs = case.function()
    everything, expected = tuple(range(len(inputs))), functional.jacobian(f, inputs)
    assert_close(func.jacrev(f, everything)(*inputs), expected)
    assert_close(func.jacfwd(f, everything)(*inputs), expected)
    assert_close(functional.jacobian(f, inputs, vectorize=True), expected)  # is_grads_batched


@both
def test_the_values_hessian_in_p_is_the_points_jacobian(case):
    case = case._replace(batch=(), smoothing=0.0)
    t = case.tensors()
    expected = functional.jacobian(lambda p: case.minimize(t | {"p": p}).point, t["p"])
    for hessian in (func.hessian, lambda f: lambda p: functional.hessian(f, p, vectorize=True)):
        assert_close(hessian(lambda p: case.minimize(t | {"p": p}).value)(t["p"]), expected)


@both
def test_vmap(case):
    f, inputs = case._replace(own=(3,)).function()
    assert_same(func.vmap(f), f, inputs)
    leaves = tracked(inputs)
    each = func.vmap(func.grad(lambda *given: f(*given).sin().sum(), (0, 1, 2)))(*inputs)
    assert_close(each, gradients(f(*leaves), leaves[:3]))
    crossed = func.vmap(f, (None, *[0] * (len(inputs) - 1)))(*inputs)
    assert_close(crossed, f(inputs[0], *[tensor[:, None] for tensor in inputs[1:]]))


def test_vmap_over_numbers_and_starts():
    p, Q = normal(2, 3), definite(3)

    def best(upper, weight, start=None):
        soft = dr.Soft(dr.Box(-upper / 2, 0.1), weight)
        return dr.minimize(dr.Box(-1, upper), p, Q, soft=soft, start=start)

    uppers, weights = positive(3) / 2, positive(3, seed=1) / 4
    looped = torch.stack([joined(best(*pair)) for pair in zip(uppers, weights, strict=True)])
    starts = func.vmap(best)(uppers, weights)
    assert_close(joined(starts), looped)
    warm = func.vmap(best, (None, None, 0))(uppers[0], weights[0], starts)
    assert_close(joined(warm), looped[:1].expand_as(looped))


@pytest.mark.parametrize("case", [*CASES.values(), Banded(LONG, True, batch=(9,))])
def test_backward_twice_and_from_a_checkpoint(case):
    f, inputs = case.function()
    answers = f(*(leaves := tracked(inputs)))
    first = gradients(answers, leaves, retain_graph=True)
    f(*tracked([1.01 * tensor for tensor in inputs])).sum().backward()
    assert_close(gradients(answers, leaves), first, atol=0, rtol=0)
    assert_same(lambda *given: checkpoint(f, *given, use_reentrant=False), f, inputs)
    checkpoint(f, *leaves, use_reentrant=True).sin().sum().backward()
    assert_close([leaf.grad for leaf in leaves], first)
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, torch.clone):  # loses the factor
        answers = f(*leaves)
    assert_close(gradients(answers, leaves), first)


@pytest.fixture
def factors(monkeypatch):
    """What each native backward pass was handed by its forward pass."""
    seen, native = [], backend.cpu.pull_back_program

    def watched(*arguments):
        seen.append(arguments[5])
        return native(*arguments)

    monkeypatch.setattr(backend.cpu, "pull_back_program", watched)
    return seen


def test_the_backward_pass_reuses_the_factor(factors):
    f, inputs = CASES["sparse"].function()
    f(*tracked(inputs)).sum().backward()
    assert factors[0] is not None


ROWS, COLUMNS = torch.tensor([0, 0, 1, 1]), torch.tensor([0, 2, 1, 2])


def step(p, Q, values, b, start=None, pattern=(ROWS, COLUMNS)):
    C = dr.Polyhedron(dr.Sparse(*pattern, values, (2, 3)), b) & (0.1 + dr.Simplex())
    soft = [dr.Soft(dr.Box(0.2, 0.5), 0.3)]
    return dr.minimize(C, p, Q, soft=soft, start=start, smoothing=0.01, on_failure="nan")


def step_inputs(count=5):
    return normal(count, 3), definite(3), normal(4, seed=1), positive(2)


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["aot_eager", "inductor"])
def test_compile_with_dynamic_batches(compiler, factors):
    def f(*given):
        return joined(step(*given, start=step(*given)))

    torch.compiler.reset()
    compiled = torch.compile(f, fullgraph=True, dynamic=True, backend=compiler)
    assert_same(compiled, f, step_inputs(11))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_same(compiled, f, step_inputs(13))
    assert len(factors) == 4
    assert None not in factors


@pytest.mark.slow
@both
def test_compile_every_kind_of_row(case):
    torch.compiler.reset()
    f, inputs = case.function()
    compiled = torch.compile(f, fullgraph=True, backend="aot_eager")
    assert_same(compiled, f, inputs)
    assert_close(compiled(*inputs), f(*inputs))
    with pytest.raises(dr.InvalidSetError, match=r"p must be finite.*index 1"):
        compiled(inputs[0].index_fill(0, torch.tensor(1), torch.nan), *inputs[1:])


class Step(nn.Module):
    def __init__(self):
        super().__init__()
        self.given = nn.ParameterList(step_inputs()[1:])
        self.rows, self.columns = nn.Buffer(ROWS.clone()), nn.Buffer(COLUMNS.clone())

    def forward(self, p):
        return joined(step(p, *self.given, pattern=(self.rows, self.columns)))


@pytest.mark.parametrize("strict", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_export_save_and_load(strict):
    model, file = Step(), io.BytesIO()
    shapes = ({0: torch.export.Dim("n")},)
    program = torch.export.export(model, (normal(5, 3),), dynamic_shapes=shapes, strict=strict)
    torch.export.save(program, file)
    file.seek(0)
    loaded, p = torch.export.load(file).module(), normal(9, 3, seed=3)
    assert_same(loaded, model, [p])
    assert_close(*[gradients(f(p), list(f.parameters())) for f in (loaded, model)])
    assert_close(func.jacfwd(loaded)(p), func.jacrev(model)(p))


@pytest.mark.parametrize(
    "checks",
    [
        ("test_schema", "test_autograd_registration", "test_faketensor"),
        pytest.param(("test_aot_dispatch_dynamic",), marks=pytest.mark.slow),
    ],
)
def test_opcheck(checks):
    p, Q, values, b = tracked(step_inputs())
    block = layout.Block(
        layout.Matrix(layout.SPARSE, 2, values, ROWS, COLUMNS), layout.HARD, None, b
    )
    for options in (0, layout.FACES):
        data, forms = layout.packed(options, p, layout.Matrix(layout.DENSE, 3, Q), [block])
        torch.library.opcheck(primitives.search, (data, forms, 0.0, []), test_utils=checks)
    wanted = [t is not None and t.requires_grad for t in data]
    data = [None if t is None else t.detach() for t in data]
    found = list(primitives.search(data, forms, 0.0, []))
    programme = data, forms, 0.0, found
    for op, arguments in (
        (primitives.pull_back, ([normal(5, 3), None, normal(5)], wanted, *programme)),
        (primitives.solve, (normal(5, 5).requires_grad_(), *programme, [True, False] * 2)),
    ):
        torch.library.opcheck(op, arguments, test_utils=checks)


@both
def test_meta_tensors(case):
    f, inputs = case.function()
    leaves = tracked([tensor.to("meta") for tensor in inputs])
    answers = f(*leaves)
    assert (answers.is_meta, answers.shape) == (True, f(*inputs).shape)
    assert [g.shape for g in gradients(answers, leaves)] == [tensor.shape for tensor in inputs]


@both
def test_inference_and_autocast(case):
    f, inputs = case.function()
    with torch.inference_mode():
        inferred = f(*[tensor.clone() for tensor in inputs])
    assert torch.equal(inferred, f(*inputs))
    leaves = tracked([tensor.float() for tensor in inputs])
    with torch.autocast("cpu", dtype=torch.bfloat16):
        mixed = f(*leaves)
        assert f(leaves[0].bfloat16(), *leaves[1:]).dtype is torch.float32
    assert torch.equal(mixed, f(*leaves))
    assert_close(gradients(mixed, leaves), gradients(f(*leaves), leaves), atol=0, rtol=0)


def test_importing_the_op_loads_no_solver_and_no_scipy():
    script = """
import sys, drpinn_fast as dr
dr.minimize(dr.Polyhedron(dr.Sparse([0], [0], [1.0], (1, 1)), 1.0), [-1.0])
ours = [name for name in sys.modules if name.startswith("drpinn_fast.")]
others = {name for name in ours if name.split(".")[1] not in ("ops", "sets", "programs")}
assert others <= {"drpinn_fast.solve"} and "scipy" not in sys.modules, others  # an empty package
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
