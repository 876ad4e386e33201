"""A card module that records what it is given and misbehaves on cue. `CuedCard` drives it.

The card NAME owns the ports `NAME/...`. Cues and records are files in the card's directory.
"""

import json
import signal
import time

from subagent import Module, Refused

TOO_FAST = 9999


def create(card):
    ports = Module(
        "ports",
        yang=card.attributes.get("yang", "example-ports.yang"),
        owns=f"/ports/port[starts-with(name,'{card.name}/')]",
        initial={"ports": {"port": [{"name": f"{card.name}/1", "speed": 1}]}},
    )
    hardware = card.directory / "speeds"  # it outlives the process
    speeds = json.loads(hardware.read_text()) if hardware.exists() else {}
    previous_step = None

    def record(step, changes):
        nonlocal previous_step
        previous_step = step
        with (card.directory / "calls").open("a") as calls:
            print(json.dumps([step, [[str(c.path), c.before, c.after] for c in changes]]), file=calls)

    def publish():
        (card.directory / "speeds.new").write_text(json.dumps(speeds))
        (card.directory / "speeds.new").replace(hardware)

    def obey(step, path):
        cue = card.directory / f"cue-{step}"
        if not cue.exists():
            return
        action, taken = cue.read_text(), cue.replace(card.directory / "taken")
        if action == "refuse":
            raise Refused("refused on cue", path)
        if action == "raise":
            raise OSError("raised on cue")
        if action in ("stop", "die"):
            signal.raise_signal(signal.SIGSTOP if action == "stop" else signal.SIGKILL)
        while action == "hang" and taken.exists():
            time.sleep(0.01)

    @ports.check
    def check(changes):
        record("check", changes)
        obey("check", changes[0].path)
        for change in changes:
            if change.after == TOO_FAST:
                raise Refused("that is too fast", change.path)

    @ports.apply
    def apply(changes):
        step = "undo" if previous_step == "apply" else "apply"
        record(step, changes)
        # A failure leaves the worst behind: an apply that has taken effect, or an undo that has not.
        if step == "undo":
            obey(step, changes[0].path)
        for change in changes:
            if change.path.name == "speed" and change.after is None:
                speeds.pop(change.path.keys["name"], None)
            elif change.path.name == "speed":
                speeds[change.path.keys["name"]] = change.after
        publish()
        if step == "apply":
            obey(step, changes[0].path)

    @ports.state
    def state():
        return {"ports": {"port": [{"name": n, "applied-speed": s} for n, s in speeds.copy().items()]}}

    publish()
    return ports
