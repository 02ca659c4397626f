"""The work that tests/released holds, in nothing but names that the first release offered.

With a release installed, `python tests/released_work.py FOLDER` writes that release's files.
"""

import enum
import functools
import inspect
import json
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


POOL = dr.FrontFocused(64, pool=50, candidates=200, refresh=7)
ADAM = functools.partial(torch.optim.Adam, lr=1e-2)

# name: problem, recipe, and the step at which its checkpoint was left
RUNS = {
    "windows": (sticking(), None, 11),
    "one-network": (decay(), dr.Recipe(windows=False, steps=12), 4),
    "target": (dr.examples.rotating_ellipse(), dr.Recipe(dr.MLP(6, 2), steps=8), 3),
    "penalty": (decay(), dr.Recipe(dr.MLP(6, 1), dr.Penalty(), optimizer=ADAM, steps=30), 10),
    "relay": (dr.examples.relay(), dr.Recipe(dr.MLP(8, 2), sampler=POOL, steps=40), 10),
    "disc": (warm_disc(), dr.Recipe(dr.MLP(6, 2), optimizer=dr.SOAP, steps=20), 10),
}


def sweep(out):
    recipes = {"default": None, "adam": dr.Recipe(dr.MLP(4, 1), optimizer=ADAM, steps=5)}
    return dr.sweep({"slow": decay(), "fast": decay(2.0)}, recipes, [3], out=out, workers=1)


def answers(solution):
    t = torch.linspace(0, solution.problem.horizon, 9, dtype=torch.float64)
    where = (t,) if isinstance(solution.problem, dr.DifferentialInclusion) else (t, [0.3, 0.4])
    return [solution(*where).tolist(), solution.velocity(*where).tolist()]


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


def arguments(function):
    """Each argument's name and kind, and its default if that is plain data."""

    def default(value):
        is_plain = value is None or isinstance(value, int | float | str | tuple)
        return repr(value) if is_plain else "required" if value is inspect._empty else "given"

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in found if p.name != "self"]


def interface():
    """The arguments of every public function, class and method; None for other names."""
    found = {name: getattr(dr, name) for name in dr.__all__}
    found |= {f"examples.{name}": getattr(dr.examples, name) for name in dr.examples.__all__}
    for name, owner in list(found.items()):
        for base in owner.__mro__[::-1] if inspect.isclass(owner) else ():
            if base.__module__.startswith("drpinn_fast"):
                members = [key for key in vars(base) if key[0] != "_"]
                found |= {f"{name}.{key}": getattr(owner, key, None) for key in members}
    return {
        name: arguments(value) if callable(value) and not isinstance(value, enum.EnumType) else None
        for name, value in sorted(found.items())
    }


def write(folder):
    expected = {}
    for name, (problem, recipe, stop) in RUNS.items():
        dr.solve(problem, recipe, steps=stop, checkpoint=folder / f"{name}.checkpoint")
        solution = dr.solve(problem, recipe)
        solution.save(folder / f"{name}.solution")
        expected[name] = answers(solution)
    expected["sweep"] = [answers(run.solution) for run in sweep(folder / "sweep")]
    layers = nn.ModuleList(model())
    expected["model"] = outputs(layers)
    torch.save(layers.state_dict(), folder / "model.state")
    torch.save(layers, folder / "model.pickle")
    for index in EXPORTED:
        program = torch.export.export(layers[index], (INPUTS,))
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # it holds this machine's paths
        with open(folder / f"layer-{index}.pt2", "wb") as file:
            torch.export.save(program, file)
    for name, content in (("expected", expected), ("interface", interface())):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
