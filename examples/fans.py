"""A fan tray. With a chassis running: cardcage card --name tray --load examples/fans.py"""

from subagent import Module, Refused

fans = Module(
    "fans", yang="example-fans.yang", owns=["/fans"], initial={"fans": {"fan": [{"id": 1}, {"id": 2}]}}
)
speeds = {}  # stands for the hardware


@fans.check
def check(changes):
    for change in changes:
        if change.path.name == "speed" and change.after == 0:
            raise Refused("a fan may not be stopped", change.path)


@fans.apply
def apply(changes):
    for change in changes:
        if change.path.name == "speed":
            speeds[int(change.path.keys["id"])] = change.after  # None when the fan is deleted


@fans.state
def state():
    return {"fans": {"fan": [{"id": n, "rpm": speed * 84} for n, speed in speeds.copy().items() if speed]}}


@fans.rpc("test-fan")
def test_fan(given):
    if not speeds.get(given["id"]):
        raise Refused(f"there is no fan {given['id']}")
    fans.notify("fan-tested", {"id": given["id"]})
    return {"passed": True}
