import random

import pytest

from backplane.errors import RpcError
from backplane.yang.data.changes import diff
from backplane.yang.validation.full_check import validate_tree
from backplane.yang.validation.incremental import validate_changes
from backplane.yang.validation.index import Index
from tests.backplane.yang.bench import edited, plain, schema_of

SCHEMA = schema_of("""
container p { presence p;
  leaf need { type empty; mandatory true; }
  leaf-list few { type int8; min-elements 1; max-elements 2; }
  choice must { mandatory true; leaf u { type empty; } container v { leaf w { type empty; } } }
}
container top {
  choice c {
    case one {
      leaf a { type empty; }
      container in { leaf free { type empty; }
                     container down { leaf need { type empty; mandatory true; } leaf free { type empty; } } }
    }
    case two { leaf b { type empty; }
               choice d { mandatory true; leaf x { type empty; } leaf y { type empty; } } }
  }
  list l { key k; max-elements 2; leaf k { type int8; }
           container c { leaf need { type empty; mandatory true; } } }
}""")
PATHS = "p p/need p/few=1 p/few=2 p/few=3 p/u p/v/w top top/a top/in top/in/free top/in/down/need"
PATHS += " top/in/down/free top/b top/x top/y top/l:1 top/l:1/c/need top/l:2/c/need top/l:3/c/need"


def xml(path, attribute=""):
    step, _, rest = path.partition("/")
    step, _, text = step.partition("=")
    name, _, key = step.partition(":")
    inner = (f"<k>{key}</k>" if key else text) + (xml(rest, attribute) if rest else "")
    return f"<{name} {'' if rest else attribute}>{inner}</{name}>"


def verdict(check, *arguments):
    try:
        check(SCHEMA, *arguments)
    except RpcError as error:
        return error.app_tag or error.tag
    return None


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        ("p/need p/few=1 p/u", None),
        ("p/few=1 p/u", "missing-element"),
        ("p/need p/u", "too-few-elements"),
        ("p/need p/u p/few=1 p/few=2 p/few=3", "too-many-elements"),
        ("top/b", "missing-choice"),
        ("top/a", "missing-element"),
        ("top/in/free", "missing-element"),
        ("top/l:1", "missing-element"),
    ],
)
def test_a_broken_constraint_is_named(paths, expected):
    tree = edited("".join(map(xml, paths.split())), schema=SCHEMA)
    assert verdict(validate_tree, tree) == expected
    assert (
        verdict(validate_changes, Index(), edited(""), tree, diff(SCHEMA.root, edited(""), tree)) == expected
    )


def test_validating_a_change_gives_the_verdict_of_validating_the_tree():
    rng, tree, verdicts = random.Random(1), edited(""), []
    for _ in range(2000):
        paths = rng.sample(PATHS.split(), rng.randint(1, 5))
        edit = "".join(xml(path, rng.choice(["", "", "nc:operation='remove'"])) for path in paths)
        after = edited(edit, tree, schema=SCHEMA)
        valid = verdict(validate_tree, after) is None
        changes = diff(SCHEMA.root, tree, after)
        assert (verdict(validate_changes, Index(), tree, after, changes) is None) == valid, (
            plain(tree, SCHEMA),
            edit,
        )
        verdicts.append(valid)
        tree = after if valid else tree
    assert min(verdicts.count(True), verdicts.count(False)) > 200
