"""Run many seeds on every core, or show all that happened under one.

Before many seeds, the other seeded tests run with all their examples.
"""

import argparse
import os
import subprocess
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.harness import REPOSITORY
from tests.harness.effort import SEEDED_FILES, THOROUGH
from tests.simulation.world import simulate


def _summary(seed):
    try:
        result = simulate(seed)
    except Exception:
        return {"the run ends": traceback.format_exc()}, Counter()
    return result.violations, Counter(what.partition(":")[0] for _, what in result.trace)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000, help="how many to run")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--show", type=int, metavar="SEED", help="print the trace of this seed alone")
    options = parser.parse_args()
    if options.show is not None:
        result = simulate(options.show)
        for when, what in result.trace:
            print(f"{when:9.4f} {what}")
        return bool(result.violations)
    command = [sys.executable, "-m", "pytest", "-q", "-n", "auto", "--dist", "loadfile", *SEEDED_FILES]
    seeded_tests = subprocess.run(command, cwd=REPOSITORY, env=os.environ | {THOROUGH: "1"})
    seeds, start = range(options.first, options.first + options.seeds), time.monotonic()
    events, failed = Counter(), 0
    with ProcessPoolExecutor() as pool:
        for seed, (violations, counts) in zip(seeds, pool.map(_summary, seeds, chunksize=25), strict=True):
            events += counts
            failed += bool(violations)
            for promise, detail in violations.items():
                print(f"seed {seed} broke '{promise}': {detail}", flush=True)
    for kind, count in events.most_common():
        print(f"{count:9,} {kind}")
    print(f"{len(seeds):,} seeds in {time.monotonic() - start:.0f} s: {failed} failed")
    if failed:
        print("to see one: .venv/bin/python -m tests.simulation.soak --show SEED")
    return bool(failed or seeded_tests.returncode)


if __name__ == "__main__":
    sys.exit(main())
