"""A parameter's change with many rules and with few, and rules beside the same edits sent directly."""

import statistics
import time
from functools import partial

from backplane.files import write_atomically
from benchmarks.measuring import Targets, medians, scratch_chassis
from cardcage.sim_card import sensor_file

INTERFACES = "urn:ietf:params:xml:ns:yang:ietf-interfaces"
SENSOR = "/hardware/component[name='lc1-temp']/sensor-data/value"
MANY, FEW, PORTS, ROUNDS = 10_000, 100, 48, 100
PERIOD = 0.02


def rules(content):
    return f'<rules xmlns="urn:cardcage:yang:rules">{content}</rules>'


def parameter(name, value):
    return f"<parameter><name>{name}</name><value>{value}</value></parameter>"


def rule(name, when, ports):
    paths = (f"/interfaces/interface[name='eth1/{port}']/enabled" for port in ports)
    actions = "".join(f"<set><path>{path}</path><value>false</value></set>" for path in paths)
    return f"<rule><name>{name}</name><when>{when}</when>{actions}</rule>"


def status(wire, port):
    return wire.get(f"/interfaces/interface[name='eth1/{port}']/oper-status").findtext(".//{*}oper-status")


def with_rules(chassis, count):
    """Each has a parameter and a port of its own, and half of them are active."""
    chassis.lab("--cards", 1, "--ports", count, "--card-timeout", 60)
    wire = chassis.connect()
    numbers = range(1, count + 1)
    wire.edit(rules("".join(parameter(f"p{n}", n % 2) + rule(f"r{n}", f"p{n}", [n]) for n in numbers)))
    return wire


def switch(wire, name, number):
    wire.edit(rules(parameter(name, number % 2)))


def edit_ports(wire, number):
    enabled = "<enabled>false</enabled>" if number % 2 else '<enabled nc:operation="remove"/>'
    entries = (f"<interface><name>eth1/{n}</name>{enabled}</interface>" for n in range(1, PORTS + 1))
    wire.edit(f'<interfaces xmlns="{INTERFACES}">{"".join(entries)}</interfaces>')


def link_bytes(wire, action):
    """For each call of `action`, in both directions, with keep-alives and notifications."""

    def total():
        counters = wire.get("/sm/card[name='lc1']/controller/statistics")
        return sum(int(counters.findtext(f".//{{*}}{way}-bytes")) for way in ("recv", "txmit"))

    start = total()
    for number in range(1, ROUNDS + 1):
        action(number)
    return (total() - start) / ROUNDS


def scaling(targets):
    with scratch_chassis() as large, scratch_chassis() as small:
        wires = [with_rules(large, MANY), with_rules(small, FEW)]
        times = medians(*(partial(switch, wire, "p50") for wire in wires))
        assert [status(wire, 50) for wire in wires] == ["down", "down"]
        targets.at_most("a parameter of one rule, 10,000 / 100 installed", *times, 1.5)


def beside_edits(targets):
    with scratch_chassis() as chassis:
        chassis.lab("--cards", 1, "--ports", PORTS)
        wire, events, ports = chassis.connect(), chassis.connect(), range(1, PORTS + 1)
        wire.edit(rules(parameter("drain", 0) + rule("drain", "drain", ports)))
        actions = partial(switch, wire, "drain"), partial(edit_ports, wire)
        targets.at_most("48 ports, rule / edit", *(link_bytes(wire, a) for a in actions), 1, "bytes")
        times = [medians(action, rounds=ROUNDS + 1)[0] for action in actions]
        print("       48 ports switched by a parameter in {:.2f} ms, by an edit in {:.2f} ms".format(*times))

        def heat(number):
            time.sleep(number * 0.0037 % PERIOD)  # so that it falls anywhere in a period
            write_atomically(sensor_file(chassis.directory / "cards" / "lc1"), b"90" if number % 2 else b"40")
            return time.perf_counter()

        def by_polling(number):
            start = heat(number)
            time.sleep(number * 0.0037 % PERIOD)
            assert wire.get(SENSOR).findtext(".//{*}value") == ("90" if number % 2 else "40")
            edit_ports(wire, number)
            return time.perf_counter() - start

        def by_rule(number):
            start = heat(number)
            assert events.next_unasked().findtext(".//{*}rule") == "hot"
            return time.perf_counter() - start

        polled = 1000 * statistics.median(map(by_polling, range(1, ROUNDS + 1)))
        reading = f"<parameter><name>t</name><state>{SENSOR}</state><every>20</every></parameter>"
        wire.edit(rules(reading + rule("hot", "t > 85", ports)))
        events.rpc('<create-subscription xmlns="urn:ietf:params:xml:ns:netconf:notification:1.0"/>')
        ruled = 1000 * statistics.median(map(by_rule, range(1, ROUNDS + 1)))
        print(f"       a sensor read every 20 ms acts in {ruled:.1f} ms by rule, {polled:.1f} ms by a client")


if __name__ == "__main__":
    with Targets() as targets:
        scaling(targets)
        beside_edits(targets)
