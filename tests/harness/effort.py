"""How many examples a seeded test draws. `make soak` runs these files with the larger numbers."""

import os

THOROUGH = "CARDCAGE_THOROUGH"
SEEDED_FILES = (
    "tests/backplane/yang/validation/test_footprints.py",
    "tests/backplane/yang/validation/test_oracle.py",
    "tests/backplane/yang/validation/test_random_joins.py",
    "tests/master/subscriptions/test_on_change.py",
    "tests/subagent/runtime/test_order.py",
)


def examples(quick, thorough):
    return thorough if os.environ.get(THOROUGH) else quick
