"""Runs the studies, and writes their tables, their figures and the page."""

import os
import platform
import time
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from drpinn_fast.ops import backend
from drpinn_fast.paper.control_study import control_study
from drpinn_fast.paper.ellipse_study import ellipse_study
from drpinn_fast.paper.page import page
from drpinn_fast.paper.relay_study import relay_study
from drpinn_fast.paper.setting import Setting

_STUDIES = {
    "linear-control": control_study,
    "rotating-ellipse": ellipse_study,
    "relay": relay_study,
}


def reproduce(names: Sequence[str], setting: Setting) -> Path:
    """Returns the page, which is rewritten after each study."""
    began, studies, out = time.monotonic(), [], setting.out
    for folder in ("tables", "figures"):
        (out / folder).mkdir(parents=True, exist_ok=True)
    for name in names:
        print(f"reproducing {name}", flush=True)
        studies.append(study := _STUDIES[name](setting))
        for table in study.tables:
            if table.name:
                table.write_csv(out / "tables" / f"{table.name}.csv")
        for stem, (figure, _) in study.figures.items():
            figure.savefig(out / "figures" / f"{stem}.png", dpi=100)
        minutes = f"{(time.monotonic() - began) / 60:.1f} minutes, without the runs already stored"
        text = page(studies, circumstances() | {"Time": minutes}, setting.quick)
        (out / "index.html").write_text(text, encoding="utf-8")
    return out / "index.html"


def circumstances() -> dict[str, str]:
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("drpinn-fast", "torch", "numpy", "scipy")
    )
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return {
        "Versions": f"Python {platform.python_version()}, {packages}",
        "Hardware": f"{next(models, platform.machine())}, {os.cpu_count()} cores, "
        f"{backend.instruction_set}, threads: {backend.threads()}, {platform.system()}",
    }
