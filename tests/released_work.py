"""The work that tests/released holds, in nothing but public names.

With the latest release installed, `python tests/released_work.py FOLDER` writes its files. An
earlier release's folder holds the part of this work that it could do.
"""

import dataclasses
import enum
import functools
import inspect
import json
import math
import sys
from pathlib import Path

import torch
from torch import nn

import drpinn_fast as dr


def sticking(gain=1.0, x0=1.0):
    return dr.DifferentialInclusion(lambda t, x: 0.5 - gain * dr.Sign(x), [x0], 4)


def decay(rate=1.0):
    return dr.DifferentialInclusion(lambda t, x: -rate * x, [1.0], 1.0)


def warm_disc():
    return dr.ParabolicInclusion(
        lambda t, x, u: 1 - u, lambda x: 1 - x.square().sum(1, True), dr.Ball(1, [0, 0]), 0.2
    )


def sine(x):
    return (math.pi * x).sin().prod(1, keepdim=True)


def relay_rod():
    return dr.ParabolicInclusion(lambda t, x, u: -dr.Sign(u), sine, dr.Box(0, 1), 0.3)


def cooled_plate():
    flux = dr.Flux(lambda t, x, u: -u)
    return dr.ParabolicInclusion(lambda t, x, u: 1 - u, sine, dr.Box([0, 0], 1), 0.1, boundary=flux)


def basket():
    def payoff(x):
        return (-x.sum(1, True).expm1()).relu()

    def reaction(t, x, u):
        return -0.05 * u - dr.NormalCone(dr.Box(payoff(x), math.inf), u)

    space, operator = dr.WholeSpace([0.0] * 4), dr.Ito(0.03, 0.2)
    return dr.ParabolicInclusion(reaction, payoff, space, 1, operator=operator)


def soonest_stop():
    return dr.DifferentialInclusion(
        lambda t, x: dr.Product(x[:, 1:], dr.Box(-1, 1)),
        [-1, 0],
        dr.Unknown(3, 0.1, 10),
        [0, 0],
        cost=dr.Cost(final=lambda t, x: t),
    )


def fitted_decay():
    t = torch.linspace(0, 2, 12, dtype=torch.float64)
    return dr.DifferentialInclusion(
        lambda t, x, rate: -rate * x,
        [1.0],
        2.0,
        unknowns={"rate": dr.Unknown(0.3, 0.0)},
        observations=dr.Observations(t, (-t).exp() + 0.01 * (40 * t).sin()),
    )


def fitted_rod():
    t = torch.linspace(0.02, 0.2, 10, dtype=torch.float64)[:, None]
    x = 0.5 + 0.4 * (100 * t).sin()
    return dr.ParabolicInclusion(
        lambda t, x, u, growth: growth * u,
        sine,
        dr.Box(0, 1),
        0.2,
        unknowns={"growth": dr.Unknown(2, 0, 20)},
        observations=dr.Observations(t, ((3 - math.pi**2) * t).exp() * sine(x), at=x),
    )


POOL = dr.FrontFocused(64, pool=50, candidates=200, refresh=7)
ADAM = functools.partial(torch.optim.Adam, lr=1e-2)

# name: problem, recipe, and the step at which its checkpoint is left
RUNS = {
    "windows": (sticking(), None, 4),
    "one-network": (decay(), dr.Recipe(windows=False, steps=12), 4),
    "target": (dr.examples.rotating_ellipse(), dr.Recipe(dr.MLP(6, 2), steps=8), 3),
    "penalty": (decay(), dr.Recipe(dr.MLP(6, 1), dr.Penalty(), optimizer=ADAM, steps=30), 10),
    "relay": (dr.examples.relay(), dr.Recipe(dr.MLP(8, 2), sampler=POOL, steps=40), 10),
    "disc": (warm_disc(), dr.Recipe(dr.MLP(6, 2), optimizer=dr.SOAP, steps=20), 10),
    # From format 2 on
    "splines": (relay_rod(), dr.Recipe(goal=2e-4), 9),
    "plate": (cooled_plate(), dr.Recipe(dr.Splines(100), goal=2e-3), 3),
    "basket": (basket(), dr.Recipe(dr.MLP(6, 2), sampler=dr.Stratified(32), steps=12), 5),
    "control": (soonest_stop(), None, 45),
    "fit": (fitted_decay(), None, 6),
    "fitted-rod": (fitted_rod(), dr.Recipe(goal=1e-4), 1),
}


def sweep(out):
    recipes = {"default": None, "adam": dr.Recipe(dr.MLP(4, 1), optimizer=ADAM, steps=5)}
    return dr.sweep({"slow": decay(), "fast": decay(2.0)}, recipes, [3], out=out, workers=1)


def sweep_of_parts(out):
    """Every class that a recipe can hold, since their names and fields enter the files' names."""
    brief = functools.partial(dr.Recipe, dr.MLP(2, 1), steps=1)
    ordinary = [
        brief(dr.InitialValue(), dr.GraphResidual(), dr.Uniform(8), dr.LevenbergMarquardt),
        brief(dr.Penalty(), dr.DistanceResidual(), dr.Equispaced(8), schedule=dr.LinearDecay()),
        brief(sampler=dr.Points([[0.2], [0.7]]), optimizer=ADAM, schedule=dr.Staircase(1, 0.5, 2)),
    ]
    parabolic = [
        brief(dr.HeatLift(), sampler=POOL, optimizer=dr.SOAP),
        brief(dr.RoughStart(), sampler=dr.ResidualBased(16, pool=8, candidates=32)),
        dr.Recipe(dr.Splines(12), goal=1e-2),
    ]
    aimed = dr.DifferentialInclusion(lambda t, x: dr.Box(-1, 1), [0.0], 1.0, [0.5])
    return [
        *dr.sweep({"decay": decay()}, ordinary, out=out, workers=1),
        *dr.sweep({"rod": relay_rod()}, parabolic, out=out, workers=1),
        *dr.sweep({"aimed": aimed}, brief(dr.Endpoints(), sampler=dr.Stratified(8)), out=out),
    ]


SWEEPS = {"sweep": sweep, "sweep-of-parts": sweep_of_parts}


def answers(solution):
    where = [torch.linspace(0, solution.horizon, 9, dtype=torch.float64)]
    if isinstance(solution.problem, dr.ParabolicInclusion):
        where.append([0.3, 0.4, -0.2, -0.1][: solution.problem.inputs - 1])
    return [solution(*where).tolist(), solution.velocity(*where).tolist()]


def findings(solution):
    """The verdict, and what a search or a fit has found."""
    report = solution.report
    numbers = [solution.horizon, solution.cost, report.misfit, *solution.unknowns.values()]
    return [report.status.name, [number for number in numbers if number is not None]]


def model(seed=0):
    """Every class of set, each in a layer."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator)

    sets = [
        dr.Polytope(nn.Parameter(normal(6, 2))),
        dr.Ellipse(0.9, 0.5, 0.3),
        dr.Ellipse(nn.Parameter(torch.tensor(0.8)), 0.4),
        dr.Ellipsoid(normal(2).abs(), [[0.6, -0.8], [0.8, 0.6]], normal(2)),
        dr.Polyhedron(normal(4, 2), nn.Parameter(normal(4).abs())),
        dr.Polyhedron(normal(3, 2), 1.0, on_empty="nan"),
        dr.Box(-0.5, nn.Parameter(normal(2).abs())),
        normal(2) - 2.0 * dr.Ball(0.7, normal(2)) / 3,
        normal(2, 3) @ dr.Box(-1.0, 1.0) + dr.Box([0, 0], [1, 0.5]),
        normal(2, 3) @ dr.Ball(0.5),
        dr.Simplex(2.0) + dr.Ball(0.1),
        dr.L1Ball(0.8),
        dr.SecondOrderCone(),
        dr.Product(dr.Singleton([0.5]), dr.Box([0], [1])),
        dr.Sign([1.0, 0.0]) + dr.Heaviside([0.05, -1.0], band=0.1),
        dr.NormalCone(dr.Box(0, 1), [1.0, 0.5]),
    ]
    return [nn.Sequential(nn.Linear(3, 2), dr.Projection(C)) for C in sets]


INPUTS = torch.linspace(-4, 5, 15).view(5, 3).sin() * 3
EXPORTED = (0, 1, 3, 4, 6, 7, 8)


def outputs(layers):
    return [layer(INPUTS).tolist() for layer in layers]


class Constrained(nn.Module):
    """Intersections, metrics and empty sets, each in a layer. It gives each layer's answer."""

    def __init__(self, seed=0):
        super().__init__()
        generator = torch.Generator().manual_seed(seed)

        def normal(*shape):
            return torch.randn(shape, generator=generator)

        def metric():
            root = normal(3, 3)
            return root @ root.T + torch.eye(3)

        def rows():
            return dr.Polyhedron(normal(3, 3), nn.Parameter(0.2 + normal(3).abs()))

        def plane():
            return dr.Affine(nn.Parameter(normal(1, 3)), 0.05 * normal(1))

        def slab(**settings):
            """It is empty for the second and the last of the INPUTS."""
            upper = torch.tensor([[0.5], [-0.4], [0.3], [0.6], [-0.2]]) + 0.05 * normal(5, 2)
            return dr.Polyhedron([[1.0, 0.5, 0.0], [-1.0, -0.5, 0.0]], upper, **settings)

        box = dr.Box(-1.0, 1.0)
        pair = dr.Product(dr.Simplex(), dr.Box([-1.0], [0.5]), dims=[2, 1])
        layers = {
            "rows on a plane in a box": (rows() & plane() & box, None),
            "the same in a metric": (rows() & plane() & box, nn.Parameter(metric())),
            "a capped simplex": (dr.Simplex() & dr.Box(0.0, 0.6), None),
            "a cut ball": (rows() & dr.Ball(nn.Parameter(torch.tensor(0.9))), None),
            "a cut ellipsoid in a metric": (plane() & dr.Ellipsoid(1 + normal(3).abs()), metric()),
            "an affine set": (dr.Affine(normal(2, 3), nn.Parameter(normal(2))), None),
            "shifted and scaled parts": ((0.1 * normal(3) + 2.0 * rows()) & (-box / 2), None),
            "a shifted intersection": (normal(3) - 0.5 * (rows() & box), None),
            "a product as a part": (pair & dr.Box(-0.8, 0.8), None),
            "the image of a box": (nn.Parameter(normal(3, 4) / 2) @ box, None),
            "a box in a metric": (box, metric()),
            "a polytope in a metric": (dr.Polytope(nn.Parameter(normal(5, 3))), metric()),
            "a ball in a metric": (dr.Ball(0.8, normal(3)), metric()),
            "an image in a metric": (normal(3, 4) / 2 @ box, metric()),
            "nearest": (dr.Intersection(slab(), box, on_empty="nearest"), None),
            "nearest in a metric": (slab(on_empty="nearest"), metric()),
            "nearest in a ball": (dr.Intersection(slab(), dr.Ball(2.0), on_empty="nearest"), None),
            "nan": (dr.Intersection(slab(), box, on_empty="nan"), None),
            "nan for rows alone": (slab(on_empty="nan"), None),
        }
        self.layers = nn.ModuleDict({name: dr.Projection(*given) for name, given in layers.items()})

    def forward(self, x):
        return {name: layer(x) for name, layer in self.layers.items()}


def values_and_slopes(constrained):
    """For each layer, its answers and their gradient in the points, which a NaN row lacks."""
    x, found = INPUTS.clone().requires_grad_(), {}
    for name, y in constrained(x).items():
        (slope,) = torch.autograd.grad(y, x, INPUTS.flip(0).cos(), retain_graph=True)
        found[name] = [y.tolist(), slope.where(y.isfinite(), 0.0).tolist()]
    return found


def arguments(function):
    """Each argument's name and kind, and its default if that is plain data."""

    def default(value):
        is_plain = value is None or isinstance(value, int | float | str | tuple)
        return repr(value) if is_plain else "required" if value is inspect._empty else "given"

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in found if p.name != "self"]


def members(owner):
    """The public fields, methods and attributes of one of our classes, or of an instance of one."""
    kind = owner if inspect.isclass(owner) else type(owner)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("drpinn_fast")]
    names = [key for holder in ours and [owner, *ours] for key in getattr(holder, "__dict__", ())]
    if dataclasses.is_dataclass(kind):
        names += [field.name for field in dataclasses.fields(kind)]
    return {key: getattr(kind, key, None) for key in names if key[0] != "_"}


def instances():
    """By name, objects whose attributes cannot be read off a class."""
    rod, seen = fitted_rod(), fitted_rod().observations
    tube = dr.ReachableTube([[0.0]], dr.Box([-1], [1]), [0])
    given = [decay(), soonest_stop(), rod, seen, dr.Unknown(1), dr.Cost(final=max), tube]
    given += [dr.Flux(0), dr.Diffusion(1), dr.Ito(0, 1), dr.WholeSpace([0])]
    given += [layer[1].set for layer in model()] + [C.set for C in Constrained().layers.values()]
    return {type(one).__name__: one for one in given if type(one).__name__ in dr.__all__} | {
        "time_step(ordinary)": dr.time_step(decay(), 2),
        "time_step(parabolic)": dr.time_step(relay_rod(), tolerance=0.1),
        "ReachableTube.sample()": tube.sample(1.0, 1),
        "Solution": dr.solve(decay()),
    }


def interface():
    """The arguments of every public function, class and method; None for other names."""
    found = {name: getattr(dr, name) for name in dr.__all__}
    found |= {f"examples.{name}": getattr(dr.examples, name) for name in dr.examples.__all__}
    owners = [(name, value) for name, value in found.items() if inspect.isclass(value)]
    for function in (dr.decay_curves, dr.branch_cloud, dr.validate_relay, dr.scalability):
        owners.append((f"{function.__name__}()", inspect.signature(function).return_annotation))
    for name, owner in [*owners, *instances().items()]:
        found |= {f"{name}.{key}": value for key, value in members(owner).items()}
    return {
        name: arguments(value) if callable(value) and not isinstance(value, enum.EnumType) else None
        for name, value in sorted(found.items())
    }


def export(module, path):
    program = torch.export.export(module, (INPUTS,))
    for part in program.graph_module.modules():
        for node in part.graph.nodes:
            node.meta.pop("stack_trace", None)  # it holds this machine's paths
    with open(path, "wb") as file:
        torch.export.save(program, file)


def write(folder):
    expected = {"findings": {}}
    for name, (problem, recipe, stop) in RUNS.items():
        dr.solve(problem, recipe, steps=stop, checkpoint=folder / f"{name}.checkpoint")
        solution = dr.solve(problem, recipe)
        solution.save(folder / f"{name}.solution")
        expected[name], expected["findings"][name] = answers(solution), findings(solution)
    for name, run_all in SWEEPS.items():
        expected[name] = [answers(run.solution) for run in run_all(folder / name)]
    layers, constrained = nn.ModuleList(model()), Constrained()
    expected["model"], expected["constrained"] = outputs(layers), values_and_slopes(constrained)
    for name, module in (("model", layers), ("constrained", constrained.layers)):
        torch.save(module.state_dict(), folder / f"{name}.state")
        torch.save(module, folder / f"{name}.pickle")
    for index in EXPORTED:
        export(layers[index], folder / f"layer-{index}.pt2")
    export(constrained, folder / "constrained.pt2")
    for name, content in (("expected", expected), ("interface", interface())):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
