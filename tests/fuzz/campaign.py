"""`make fuzz`: a parser may give a result or its own error, and nothing else."""

import argparse
import sys
from random import Random

from tests.fuzz.mutation import mutated
from tests.fuzz.parsers import PARSERS


def fuzz(parser, cases, seed=0):
    """How many inputs were accepted, and the shortest input for each kind of fault."""
    random, accepted, faults = Random(seed), 0, {}
    for _ in range(cases):
        data = mutated(random, parser.seeds)
        try:
            parser.read(data)
            accepted += 1
        except parser.errors:
            pass
        except Exception as error:
            kind = f"{type(error).__name__}: {str(error)[:30]}"
            faults[kind] = min(faults.get(kind, data), data, key=len)
    return accepted, faults


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--cases", type=int, default=4000, help="for each parser")
    options.add_argument("--seed", type=int, default=1)
    given, has_failed = options.parse_args(), False
    for name, parser in PARSERS.items():
        accepted, faults = fuzz(parser, given.cases, given.seed)
        print(f"{name}: {given.cases} cases, {accepted} accepted, {len(faults)} faults", flush=True)
        for kind, data in faults.items():
            has_failed = True
            print(f"  {kind} from {len(data)} bytes: {data[:400]!r}")
    return has_failed


if __name__ == "__main__":
    sys.exit(main())
