"""The paper's third experiment: the heat equation with relay feedback."""

import math
import statistics
from typing import Any

from drpinn_fast.paper import relay_figures as figures
from drpinn_fast.paper import relay_published as paper
from drpinn_fast.paper.relay_campaign import SEEDS, Case, Outcome, campaign
from drpinn_fast.paper.relay_reference import flow, refinement_rows
from drpinn_fast.paper.setting import Setting, Study
from drpinn_fast.paper.tables import Pair, Table, comparison


def relay_study(setting: Setting) -> Study:
    seeds = SEEDS[: 1 if setting.quick else None]
    results = campaign(setting, seeds)
    summaries = {case: _summary(case, runs) for case, runs in results.items()}

    def rows(
        label: str, part: str, columns: tuple[str, ...], published: Any
    ) -> list[dict[str, Any]]:
        return [
            {label: key}
            | {
                column: Pair(value, summaries[Case(**{part: key})][column])
                for column, value in zip(columns, values, strict=True)
            }
            for key, values in published.items()
        ]

    base = summaries[Case()]
    tables = [
        Table(
            "relay-ref-convergence",
            "The splitting solver under refinement: the extinction time t*, and the largest "
            "changes from the first row of each λ.",
            refinement_rows(97 if setting.quick else 193),
        ),
        Table(
            "relay-extinction",
            "The λ-sweep at ε = 0.05. Entry is the first time with the sup-norm under ε.",
            rows("λ", "strength", paper.STRENGTH_COLUMNS, paper.STRENGTHS),
        ),
        Table(
            "relay-eps",
            "The ε-sweep at λ = 0.6. The row ε = 0 is the control: the exact relay under the "
            "distance residual, with entry taken at 1e-3.",
            rows("ε", "band", paper.BAND_COLUMNS, paper.BANDS),
        ),
        Table(
            "relay-ablation",
            "The samplers at λ = 0.6 and ε = 0.05.",
            rows("sampler", "method", paper.SAMPLER_COLUMNS, paper.SAMPLERS),
        ),
        comparison(
            "Further figures at λ = 0.6 and ε = 0.05.",
            {
                "dense mean squared distance": (0.030, base["dense mean"]),
                "dense maximum squared distance": (50, base["dense maximum"]),
                "largest gap in L² norm, over the peak": (0.02, base["norm discrepancy"]),
            },
        ),
    ]
    columns = (
        "reference entry",
        "entry",
        "entry range",
        "persistent",
        "L² error",
        "worst L² error",
        "energy defect",
    )
    exact = [
        {"λ": case.strength} | {column: summary[column] for column in columns}
        for case, summary in summaries.items()
        if case.method == "graph"
    ]
    if exact:
        caption = (
            "Our addition: the exact relay under the graph residual, with entry taken at 1e-3."
        )
        tables.append(Table(None, caption, exact))
    recipe = "the published recipe" if setting.published else "our fast recipe (heat lift and SOAP)"
    return Study(
        "The relay",
        f"Trained by {recipe}, with seeds {', '.join(map(str, seeds))}. Figures are their "
        "medians. The validation mean is a squared distance, and a violation is one over 1e-4, "
        "among 4,000 points.",
        tables,
        {
            "relay-extinction-ref": figures.reference_decay(),
            "relay-training": figures.training(results),
            "relay-sweep": figures.strength_sweep(results),
            "relay-eps-sweep": figures.band_sweep(results),
            "relay-vs-ref": figures.against_reference(results),
            "relay-branch": figures.branches(results),
        },
    )


def _summary(case: Case, runs: list[Outcome]) -> dict[str, Any]:
    checks = [run.checks for run in runs]

    def median(name: str) -> Any:
        return statistics.median_low(getattr(check, name) for check in checks)

    entries = sorted(math.inf if c.first_entry is None else c.first_entry for c in checks)
    entry = statistics.median_low(entries)
    means = sorted(c.cloud.squared_distance.mean().item() for c in checks)
    kept = sum(c.first_entry is not None and c.first_entry == c.persistent_entry for c in checks)
    # For a band, as in the paper: its baseline solver, read at the evaluation times.
    coarse = flow(case.strength, every=5)[0].first_entry(case.band)
    return {
        "reference entry": coarse if case.band else checks[0].reference_entry,
        "entry": entry if entry < math.inf else None,
        "entry range": f"{entries[0]:.4f} to {entries[-1]:.4f}".replace("inf", "never"),
        "persistent": f"{kept} of {len(checks)}",
        "validation mean": statistics.median_low(means),
        "validation range": f"{means[0]:.1e} to {means[-1]:.1e}",
        "violations": median("violations"),
        "tail to 0": median("tail_to_zero"),
        "tail to witness": median("tail_to_witness"),
        "witness admissible": checks[0].witness_admissible,
        "dense mean": median("mean_squared_distance"),
        "dense maximum": median("max_squared_distance"),
        "norm discrepancy": median("norm_discrepancy"),
        "L² error": median("relative_error"),
        "worst L² error": max(check.relative_error for check in checks),
        "energy defect": median("energy_defect"),
    }
