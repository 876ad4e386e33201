"""A module whose regions are the card's attributes, and whose hardware is a log that all cards share.

It refuses a value that is named in its file `refuse`, and fails to apply one that is named in `fail`.
"""

import json
from pathlib import Path

from subagent import Module, Refused

HERE = Path(__file__).parent


def create(card):
    given = {**card.attributes, **card.parameters}
    owns, follows = (given.get(name, "").split() for name in ("owns", "follows"))
    models = [HERE / f"example-{name}.yang" for name in given.get("models", "switch").split()]
    module = Module(
        given.get("module", "switch"), models, owns, follows=follows, parameters=[*card.parameters]
    )

    def is_cued(name, change):
        file = card.directory / name
        return file.exists() and file.read_text() == str(change.after)

    @module.check
    def check(changes):
        for change in changes:
            if is_cued("refuse", change):
                raise Refused(f"{module.caller} may not set {change.after}")

    @module.apply
    def apply(changes):
        told = [
            [str(c.path), c.after] for c in changes if not isinstance(c.after, dict) and c.path.name != "id"
        ]
        entry = {
            "card": card.name,
            "changes": told,
            "caller": module.caller,
            "vlans": module.config("/vlans/vlan/id"),
        }
        with open("applied", "a") as log:
            log.write(json.dumps(entry | {"defaults": [c.path.name for c in changes if c.is_default]}) + "\n")
        if any(is_cued("fail", change) for change in changes):
            raise OSError("the bus is stuck")

    return module
