"""Runs clang-tidy once on each C++ source, which the build compiles several times."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

build = Path(sys.argv[1])
commands = {
    entry["file"]: entry for entry in json.loads((build / "compile_commands.json").read_text())
}
(build / "once").mkdir(exist_ok=True)
(build / "once/compile_commands.json").write_text(json.dumps(list(commands.values())))


def tidy(source: Path) -> int:
    lenient = (
        "--extra-arg=-Wno-unknown-warning-option",
        "--extra-arg=-Wno-ignored-optimization-argument",
    )
    return subprocess.call(["clang-tidy", "--quiet", "-p", build / "once", *lenient, source])


with ThreadPoolExecutor(os.cpu_count()) as pool:
    sys.exit(any(list(pool.map(tidy, sorted(Path("cpp").rglob("*.cpp"))))))
