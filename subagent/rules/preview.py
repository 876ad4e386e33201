"""What the rules would do to the card if a dry run were committed, once the hold times had passed."""

from __future__ import annotations

import math
from collections.abc import Mapping

from backplane.netconf.managed import Preview
from backplane.yang.data.changes import diff
from backplane.yang.encoding.listing import MAX_LINES, Line, listing
from meta_policy.engine import Engine
from subagent.rules.admission import Admission
from subagent.rules.sampling import Sampler
from subagent.runtime.queue import CommitQueue
from subagent.runtime.sources import ConfigSources


async def preview(
    after: ConfigSources, attributes: Mapping[str, str], present: Engine, sampler: Sampler, queue: CommitQueue
) -> Preview:
    """It is worked out by an engine of its own, and tells how that differs from the `present` one."""
    before = queue.sources
    engine = Engine(after.module_set.schema, attributes, after.module_set.owns)
    readings = await sampler.read(engine.to_sample(after.direct), after, attributes)
    engine.follow(after.direct, 0, readings)
    engine.states.advance(math.inf)
    after, _ = await Admission(engine).winners(after, queue.validate)
    verdicts = [
        (name, verdict.state, verdict.reason)
        for name, rule in engine.rules.items()
        if (verdict := engine.verdict(name)) != present.verdict(name) or rule != present.rules.get(name)
    ]
    lines = _lines_of_rules(before, after) if before.module_set is after.module_set else []
    return Preview(lines[:MAX_LINES], verdicts[:MAX_LINES])


def _lines_of_rules(before: ConfigSources, after: ConfigSources) -> list[Line]:
    """The master shows the direct changes itself."""
    root = after.module_set.schema.root
    direct = set(listing(root, diff(root, before.given, after.given)).lines)
    lines = listing(root, diff(root, before.ruled, after.ruled), 2 * MAX_LINES).lines
    return [line for line in lines if line not in direct]
