"""The figures of the relay study, each with its caption."""

import numpy as np
from matplotlib.figure import Figure

from drpinn_fast.paper.relay_campaign import Case, Results
from drpinn_fast.paper.relay_published import BANDS, STRENGTHS
from drpinn_fast.paper.relay_reference import extinction, flow
from drpinn_fast.paper.setting import canvas

_NORM = r"$\|u(t)\|_{L^2}$"


def reference_decay() -> tuple[Figure, str]:
    figure, axes = canvas(xlabel="t", ylabel=_NORM, yscale="log", ylim=(1e-6, 1))
    for strength in (0.0, *STRENGTHS):
        decay = flow(strength)[0]
        (line,) = axes.plot(decay.times, decay.l2, label=f"λ = {strength:g}")
        if strength:
            axes.axvline(extinction(decay), color=line.get_color(), linestyle=":")
    axes.legend()
    return figure, "The splitting solver's decay. Dotted lines mark where the field becomes zero."


def training(results: Results) -> tuple[Figure, str]:
    figure, axes = canvas(xlabel="step", ylabel="training loss", yscale="log")
    colors, legend = {band: f"C{i}" for i, band in enumerate(BANDS)}, {}
    for case, runs in results.items():
        is_graph = case.method == "graph"
        for run in runs:
            size = max(1, len(run.history) // 100)
            means = np.reshape(run.history[: len(run.history) // size * size], (-1, size)).mean(1)
            color = "k" if is_graph else colors[case.band]
            (line,) = axes.plot(size * np.arange(len(means)), means, color=color, linewidth=0.6)
            legend[f"ε = {case.band:g}" + ", graph residual" * is_graph] = line
    axes.legend([legend[name] for name in sorted(legend)], sorted(legend), fontsize="small")
    return figure, "Every run's loss, averaged over a hundredth of its steps."


def strength_sweep(results: Results) -> tuple[Figure, str]:
    figure, axes = canvas(xlabel="λ", ylabel="time", xticks=list(STRENGTHS))
    strengths, band = list(STRENGTHS), Case().band
    axes.plot(strengths, [extinction(flow(s)[0]) for s in strengths], "*:", label="extinction")
    entries = [flow(s, every=5)[0].first_entry(band) for s in strengths]
    axes.plot(strengths, entries, "s-", fillstyle="none", markersize=10, label="reference entry")
    ours = [[run.checks.first_entry for run in results[Case(s)]] for s in strengths]
    axes.plot(strengths, np.array(ours, float), "o", color="C3", alpha=0.5)[0].set_label("DR-PINNs")
    axes.legend()
    return figure, "Entry into the band ε = 0.05 for each seed, beside the reference."


def band_sweep(results: Results) -> tuple[Figure, str]:
    figure, axes = canvas(xlabel="ε", ylabel="squared distance", yscale="log")
    for name, label in (("max_squared_distance", "maximum"), ("mean_squared_distance", "mean")):
        values = [[getattr(run.checks, name) for run in results[Case(band=b)]] for b in BANDS]
        (line,) = axes.plot([f"{b:g}" for b in BANDS], np.median(values, 1), label=label)
        axes.plot(values, "o", color=line.get_color(), alpha=0.4)
    axes.axhline(Case().strength ** 2, color="k", linestyle=":", label="λ²")
    axes.legend()
    return figure, "The dense residual against the band, for each seed and their median."


def against_reference(results: Results) -> tuple[Figure, str]:
    figure, axes = canvas(xlabel="t", ylabel=_NORM, yscale="log", ylim=(1e-6, 1))
    decay = flow(Case().strength)[0]
    axes.plot(decay.times, decay.l2, "k", label="reference, exact relay")
    for case, color, label in (
        (Case(), "C1", "ε = 0.05, distance residual"),
        (Case(band=0.0, method="graph"), "C0", "ε = 0, graph residual"),
    ):
        for i, run in enumerate(results.get(case, [])):
            times, norms, _ = run.checks.decay
            axes.plot(times, norms, "--", color=color, linewidth=1, label=None if i else label)
    axes.axhline(Case().band, color="gray", linestyle="-.", linewidth=0.8, label="0.05")
    axes.axvline(extinction(decay), color="gray", linestyle=":", label="extinction")
    axes.legend(loc="lower left")
    return figure, "The decay of each seed's network at λ = 0.6, against the splitting solver."


def branches(results: Results) -> tuple[Figure, str]:
    figure, panels = canvas(2, xlabel="u", ylabel=r"$u_t - \Delta u$")
    (strength, band, _), cloud = Case(), results[Case()][0].checks.cloud
    for axes in panels:
        axes.fill_between([-band, band], -strength, strength, color="C3", alpha=0.12, label="Φ")
        axes.hlines([strength, -strength], [-4 * band, -band], [band, 1], "C3", linewidth=1)
        axes.plot(cloud.u, cloud.rate, ".", markersize=2, alpha=0.5, label="network")
    panels[0].legend()
    panels[1].set(xlim=(-1.5 * band, 3 * band), ylim=(-1.5 * strength, 1.5 * strength))
    return (
        figure,
        "The rates that one network selects, on the graph of the banded relay; right, magnified.",
    )
