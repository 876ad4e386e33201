"""Run every benchmark, and fail if any missed a target."""

import subprocess
import sys

BENCHMARKS = (
    "side_by_side",
    "growth",
    "concurrency",
    "commit_scaling",
    "constraint_scaling",
    "opflex",
    "modules",
    "rules",
    "failover",
)

sys.exit(
    max(subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode != 0 for name in BENCHMARKS)
)
