"""How long writes through a card pause: at a planned switchover, and when the active master is killed."""

import os
import signal
import time
from contextlib import closing, suppress

from benchmarks.measuring import Targets, scratch_chassis
from tests.harness import Refusal, Wire, wait_for

SWITCHOVERS = 6


def accepts(wire):
    with suppress(Refusal):
        wire.edit(
            '<interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces"><interface><name>eth1/1</name>'
            f"<description>{time.monotonic()}</description></interface></interfaces>"
        )
        return True
    return False


def pause(upset, successor):
    """Seconds from `upset()` to the successor's first acknowledged commit."""
    wait_for(lambda: len(successor.get("/cardcage/status/master").findall(".//{*}master")) == 2)
    start = time.perf_counter()
    upset()
    while not accepts(successor):
        assert time.perf_counter() < start + 60, "writes did not resume"
        time.sleep(0.02)
    return time.perf_counter() - start


def main():
    with scratch_chassis() as chassis, Targets() as targets:
        chassis.lab("--masters", 2)
        netconf, masters = chassis.endpoints["netconf"], chassis.endpoints["masters"]
        first, second = (
            Wire.ssh(netconf["host"], m["port"], "admin", netconf["key"]).greet() for m in masters
        )
        with closing(first), closing(second):
            active, standby, pauses = first, second, []
            for _ in range(SWITCHOVERS):
                request = '<switchover xmlns="urn:cardcage:yang:chassis"/>'
                pauses.append(pause(lambda wire=active, request=request: wire.ask(request), standby))
                active.reply()
                wait_for(lambda w=standby: len(w.get("/cardcage/status/master").findall(".//{*}master")) == 2)
                active, standby = standby, active
            targets.at_most(f"the longest pause of {SWITCHOVERS} switchovers", max(pauses), 1, 1, "s")
            pid = masters[active is second]["pid"]
            killed = pause(lambda: os.kill(pid, signal.SIGKILL), standby)
            targets.at_most("the pause after kill -9", killed, 5, 1, "s")


if __name__ == "__main__":
    main()
