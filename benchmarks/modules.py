"""Loading a module with many interfaces stored and with few, and memory over many loads."""

import statistics
import time

from benchmarks.measuring import Targets, resident_mb, scratch_chassis

ROUNDS = 15
CYCLES = 200


def set_row(wire, operation):
    row = f'<lfb-load operation="{operation}"><name>sim-optics</name></lfb-load>'
    wire.edit(f'<sm xmlns="urn:cardcage:yang:sm"><card><name>lc1</name>{row}</card></sm>')


def timed_load(wire):
    start = time.perf_counter()
    set_row(wire, "create")
    taken = time.perf_counter() - start
    assert (
        wire.get("/sm/card[name='lc1']/status/supported-lfb[name='sim-optics']").find(".//{*}class-id")
        is not None
    )
    set_row(wire, "delete")
    return 1000 * taken


def main():
    with Targets() as targets, scratch_chassis() as large, scratch_chassis() as small:
        for chassis, size in ((large, 100_000), (small, 1_000)):
            chassis.environment["XDG_CACHE_HOME"] = str(chassis.root / "cache")  # or one compiles for both
            chassis.lab("--cards", 4, "--ports", size // 4, "--card-timeout", 60)
        wires = [large.connect(), small.connect()]
        first, *later = ([timed_load(wire) for wire in wires] for _ in range(1 + ROUNDS))
        targets.at_most("the first load, 100,000 / 1,000 stored", *first, 1.5)
        targets.at_most(
            "a later load, 100,000 / 1,000 stored", *map(statistics.median, zip(*later, strict=True)), 1.5
        )
        pids, sizes = small.endpoints["pids"], {"lc1": [], "master": []}
        for _ in range(CYCLES):
            timed_load(wires[1])
            for name, samples in sizes.items():
                samples.append(resident_mb(pids[name]))
        for name, samples in sizes.items():
            late, early = max(samples[150:]), max(samples[50:100])
            targets.at_most(f"{name}'s memory, cycles 151-200 / 51-100", late, early, 1.05, "MB")


if __name__ == "__main__":
    main()
