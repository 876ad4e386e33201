"""Reading one entry of a long list of state and of a short one, and publishing one."""

from benchmarks.measuring import Targets, medians, scratch_chassis

LARGE, SMALL = 500_000, 5_000
MODEL = """module fdb { namespace "urn:fdb"; prefix f;
  container fdb { config false; list entry { key id; leaf id { type uint32; } leaf port { type string; } } }
  rpc learn { input { leaf id { type uint32; } } } }"""
CODE = """from subagent import Module

module = Module("fdb", "fdb.yang", "/fdb")
table = {{str(n): {{"id": n, "port": f"eth{{n % 48}}"}} for n in range({size})}}

if {publishes}:
    @module.rpc("learn", timeout=120)
    def learn(given):
        if "id" not in given:
            return module.publish("/fdb/entry", list(table.values()))
        for n in range(given["id"], given["id"] + 20):
            module.publish(f"/fdb/entry[id='{{n}}']/port", "moved")
else:
    @module.state
    def state(wanted):
        return {{"fdb": {{"entry": [table[path.keys["id"]] for path in wanted]}}}}
"""


def started(chassis, size, publishes):
    (chassis.root / "fdb.yang").write_text(MODEL)
    (chassis.root / "fdb.py").write_text(CODE.format(size=size, publishes=publishes))
    chassis.master()
    chassis.card("lc1", "--load", "fdb.py")
    wire = chassis.connect()
    if publishes:
        wire.rpc('<learn xmlns="urn:fdb"/>')
    return wire


def reading(wire, size):
    def read(number):
        key = number * 7919 % size
        assert wire.get(f"/fdb/entry[id='{key}']").findtext(".//{*}port") == f"eth{key % 48}"

    return read


def learning(wire):
    return lambda number: wire.rpc(f'<learn xmlns="urn:fdb"><id>{number * 13}</id></learn>')


def main():
    with Targets() as targets:
        for how, publishes in (("by `wanted`", False), ("published", True)):
            with scratch_chassis() as one, scratch_chassis() as other:
                large, small = started(one, LARGE, publishes), started(other, SMALL, publishes)
                times = medians(reading(large, LARGE), reading(small, SMALL))
                targets.at_most(f"reading one entry {how}, 500,000 / 5,000", *times, 2)
                if publishes:
                    times = medians(learning(large), learning(small))
                    targets.at_most("publishing 20 leaves, 500,000 / 5,000", *times, 2)


if __name__ == "__main__":
    main()
