"""`make campaign`: faults against real processes, and then one large commit."""

import argparse
import logging
import signal
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.campaign.faults import campaign
from tests.campaign.large import large_commit

ENDINGS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGALRM)


def unwind(number, _):
    for ending in ENDINGS:  # a second signal must not cut the cleaning short
        signal.signal(ending, signal.SIG_IGN)
    sys.exit("out of time" if number == signal.SIGALRM else f"stopped by {signal.Signals(number).name}")


def report(seed, outcome):
    load, pauses = outcome.load, outcome.pauses
    print(f"seed {seed}: {sum(map(len, pauses.values()))} faults")
    for kind, seen in sorted(pauses.items()):
        print(f"  {kind:14} {len(seen):3} times, longest pause {max(seen):.1f} s")
    print(f"longest pause: {max(map(max, pauses.values())):.1f} s")
    print(", ".join(f"{len(getattr(load, n))} {n}" for n in ("acknowledged", "refused", "unanswered")))
    print(f"{len(load.table_edits)} edits of the table, {outcome.calm_changes} changes judged for references")
    print(
        "\n".join(outcome.broken) or "none lost, none stored in part, every card holds its slice", flush=True
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.campaign", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--faults", type=int, default=35, help="0 leaves them out")
    parser.add_argument("--interfaces", type=int, default=100_000, help="0 leaves the large commit out")
    parser.add_argument("--seconds", type=int, default=1800, help="after which it stops and fails")
    options = parser.parse_args()
    logging.getLogger("paramiko").setLevel(logging.CRITICAL)  # it reports each master that is killed
    for ending in ENDINGS:
        signal.signal(ending, unwind)
    signal.alarm(options.seconds)
    if options.faults:
        with TemporaryDirectory(prefix="campaign-") as root:
            outcome = campaign(Path(root), options.seed, options.faults)
        report(options.seed, outcome)
        if outcome.broken:
            sys.exit(1)
    if options.interfaces:
        with TemporaryDirectory(prefix="campaign-") as root:
            stored, followed = large_commit(Path(root), options.interfaces)
        print(
            f"{options.interfaces:,} interfaces: stored in {stored:.1f} s, on the standby in {followed:.1f} s"
        )


if __name__ == "__main__":
    main()
