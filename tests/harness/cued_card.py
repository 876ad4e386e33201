"""A test's side of a card that runs `cued_module.py`."""

import json
import signal
from pathlib import Path

from backplane.directory import Directory
from tests.harness.chassis import wait_for
from tests.harness.wire import NETCONF

MODULE = Path(__file__).with_name("cued_module.py")
MODEL = Path(__file__).with_name("example-ports.yang")


def ports(speeds):
    """Configuration that gives each named port its speed, or for None removes the port."""
    entries = (
        f'<port xmlns:nc="{NETCONF}" nc:operation="remove"><name>{name}</name></port>'
        if speed is None
        else f"<port><name>{name}</name><speed>{speed}</speed></port>"
        for name, speed in speeds.items()
    )
    return f'<ports xmlns="urn:example:ports">{"".join(entries)}</ports>'


def edit_request(config):
    """For `Wire.ask`, where the reply is read later."""
    return f"<edit-config><target><running/></target><config>{config}</config></edit-config>"


def stored_speeds(operator):
    found = operator.get_config('<ports xmlns="urn:example:ports"/>').iter("{*}port")
    return {port.findtext("{*}name"): int(port.findtext("{*}speed")) for port in found}


def start_cards(chassis, *names):
    cards = [CuedCard(chassis, name).start(wait=False) for name in names]
    for name in names:
        chassis.await_state(name, "in-sync")
    return cards


class CuedCard:
    def __init__(self, chassis, name, *arguments):
        self.chassis, self.name, self._arguments = chassis, name, arguments
        self.directory = Directory.find(chassis.directory).card(name)

    def start(self, yang=MODEL, wait=True):
        self.process = self.chassis.card(
            self.name, "--load", MODULE, "--attribute", f"yang={yang}", *self._arguments, wait=wait
        )
        return self

    def pull(self):
        self.chassis.kill(self.name)
        self.chassis.await_state(self.name, "absent")

    def cue(self, step, action):
        """At its next check, apply or undo it is to refuse, raise, hang, stop (SIGSTOP) or die."""
        (self.directory / f"cue-{step}").write_text(action)

    def await_cue(self, step):
        wait_for(lambda: not (self.directory / f"cue-{step}").exists(), f"{self.name} to reach {step}")

    def recover(self):
        """From a hang, a stop or its death."""
        (self.directory / "taken").unlink(missing_ok=True)
        self.process.send_signal(signal.SIGCONT)
        if self.process.poll() is not None:
            self.start()

    def lose(self, *patterns):
        """Files of its own, while it is down."""
        for file in [file for pattern in patterns for file in self.directory.glob(pattern)]:
            file.unlink()

    @property
    def speeds(self):
        """What its hardware holds."""
        return json.loads((self.directory / "speeds").read_text())

    @property
    def calls(self):
        """Each call of a handler, as [step, [[path, before, after], ...]]."""
        return [json.loads(line) for line in (self.directory / "calls").read_text().splitlines()]


def agreed_speeds(operator, *cards):
    """The stored speeds. Once each card is said to be in sync, it must hold exactly its share of them."""
    for card in cards:
        card.chassis.await_state(card.name, "in-sync")
    stored = stored_speeds(operator)
    for card in cards:
        assert card.speeds == {name: s for name, s in stored.items() if name.startswith(f"{card.name}/")}
    return stored
