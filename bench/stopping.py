"""Many dimensions, beside least-squares Monte Carlo. This part takes about a quarter of an hour."""

import functools
import math
import resource
import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import drpinn_fast as dr
from bench.results import duration, heading, row, verdict
from bench.timing import on_each_core
from known import stopping as cases
from known.parabolic import Case
from known.stopping import Option

_DATES, _FITTED_PATHS = 100, 20_000
_MOST_PEER_SECONDS = 40
_OPTIONS: dict[str, tuple[Callable[[], Option], int, float]] = {  # seeds, and the most seconds
    "call on 100 assets": (cases.call_on_mean, 1, 1200),
    **{f"put on {n}": (functools.partial(cases.put_on_product, n), 3, 300) for n in (20, 10, 5)},
    "put on 1": (functools.partial(cases.put_on_product, 1), 1, 60),
    "call on the maximum of 5": (cases.call_on_maximum, 1, 300),
}


def _features(option: Option, count: int) -> Iterator[Tensor]:
    """At each date along antithetic paths: the powers of the payoff."""
    x, step = torch.tensor(option.spot).repeat(2 * count, 1), option.maturity / _DATES
    for _ in range(_DATES):
        kicks = torch.randn(count, x.shape[1]) @ (option.volatility.T.float() * math.sqrt(step))
        x += option.drift * step + torch.cat([kicks, -kicks])
        yield torch.linalg.vander(option.payoff(x)[:, 0].double() / option.price, N=5)


def least_squares_monte_carlo(option: Option, seconds: float) -> tuple[float, float]:
    """Longstaff and Schwartz's rule, priced on fresh paths: the price and its standard error."""
    end, discount = time.perf_counter() + seconds, math.exp(-option.rate * option.maturity / _DATES)
    *earlier, last = _features(option, 5 * _FITTED_PATHS)
    cash, rules = last[:, 1].clone(), [last.new_zeros(5)]
    for powers in reversed(earlier):
        cash *= discount
        pays = powers[:, 1] > 0
        rules.insert(0, torch.linalg.lstsq(powers[pays], cash[pays, None]).solution[:, 0])
        cash = powers[:, 1].where(pays & (powers[:, 1] > powers @ rules[0]), cash)
    batches = []
    while time.perf_counter() < end or not batches:
        cash = torch.zeros(_FITTED_PATHS, dtype=torch.float64)
        for date, powers in enumerate(_features(option, _FITTED_PATHS // 2)):
            stops = (cash == 0) & (powers[:, 1] > powers @ rules[date])
            cash += stops * powers[:, 1] * discount ** (date + 1)
        batches.append(cash.view(2, -1).mean(0) * option.price)
    deviation, mean = torch.std_mean(pairs := torch.cat(batches))
    return mean.item(), deviation.item() / math.sqrt(len(pairs))


def _job(job: tuple[str, int]) -> list[str]:
    (name, seed), began, peer = job, time.perf_counter(), ""
    if name == "Heston":
        solution = dr.solve(cases.heston(), progress=False)
        prices = solution(0.25, cases.HESTON_SPOTS)[:, 0]
        error, target, most = (
            (prices - torch.tensor(cases.HESTON_PRICES)).abs().max().item(),
            2e-3,
            180.0,
        )
    elif name == "10-D ball":
        problem, exact = cases.in_a_ball()
        solution = dr.solve(problem, progress=False)
        error, target, most = Case(problem, exact).error_of(solution), 3e-3, 300.0
    else:
        option, most = _OPTIONS[name][0](), _OPTIONS[name][2]
        began = time.perf_counter()
        solution = dr.solve(option.problem(), seed=seed, progress=False)
        error, target = (
            solution(option.maturity, option.spot).item() / option.price - 1,
            option.target,
        )
    seconds, report = time.perf_counter() - began, solution.report
    memory = f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"
    if name in _OPTIONS and not seed:
        torch.manual_seed(0)
        price, noise = least_squares_monte_carlo(option, min(seconds, _MOST_PEER_SECONDS))
        peer = f"{price / option.price - 1:+.1e} ± {noise / option.price:.0e}"
    holds = report.converged and abs(error) <= target and seconds <= most
    estimate = f"{report.error:.1e}" + (
        f" (to {report.interval[1]:.1e})" if report.interval else ""
    )
    costs = duration(seconds), duration(report.seconds / report.steps), memory
    return [
        name,
        str(seed),
        f"{error:+.1e}",
        estimate,
        *costs,
        f"{target:.0e} {verdict(holds)}",
        peer,
    ]


def main() -> None:
    columns = "seed", "error", "estimate", "time", "a step", "peak memory so far", "target"
    heading("Many dimensions", "problem", *columns, "Monte Carlo's error")
    jobs = [(name, seed) for name, (_, seeds, _) in _OPTIONS.items() for seed in range(seeds)]
    for cells in on_each_core(_job, [*jobs, ("Heston", 0), ("10-D ball", 0)]):
        row(cells)
