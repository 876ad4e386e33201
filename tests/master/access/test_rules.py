from backplane.yang.compiler.modules import compile_schema
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.schema.sources import find_models
from master.access.rules import NACM, policy_for


def test_a_rule_list_for_every_group_does_not_apply_to_a_user_who_is_in_none():
    """RFC 8341 section 3.4.5, step 4."""
    schema = compile_schema(find_models(["ietf-netconf-acm"]))
    config = {
        "groups": {"group": [{"name": "staff", "user-name": ["kim"]}]},
        "rule-list": [{"name": "all", "group": ["*"], "rule": [{"name": "any", "action": "permit"}]}],
    }
    nacm = from_json(schema, schema.root.children[NACM], config)
    assert [len(policy_for(user, schema, nacm).rules) for user in ("kim", "stranger")] == [1, 0]
