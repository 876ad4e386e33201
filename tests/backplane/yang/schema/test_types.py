import pytest

from backplane.errors import RpcError
from backplane.yang.schema.reference_types import module_prefixes
from tests.backplane.yang.bench import schema_of

# A type, then a spelling with its canonical text and JSON, then texts that it refuses.
CASES = [
    ("int8;", " -007 ", "-7", -7, ["128", "-129", "", "1.0", "0x1", "1_0", "\u0661"]),
    ("int16;", "-0", "0", 0, ["32768"]),
    ("int32 { range 'min..1 | 5'; }", "+5", "5", 5, ["2", "-2147483649"]),
    ("int64;", "1", "1", "1", [str(2**63)]),
    ("uint8;", "255", "255", 255, ["-1", "256"]),
    ("uint16;", "65535", "65535", 65535, ["65536"]),
    ("uint32;", "01", "1", 1, [str(2**32)]),
    ("uint64;", str(2**64 - 1), str(2**64 - 1), str(2**64 - 1), [str(2**64)]),
    ("decimal64 { fraction-digits 2; }", "+01.500", "1.5", "1.5", ["1.234", "1.", ".5", "1e2"]),
    ("decimal64 { fraction-digits 18; }", "-0", "0.0", "0.0", ["9.223372036854775808"]),
    ("string { length 2..3; }", " é ", " é ", " é ", ["a", "abcd"]),
    (r"string { pattern '\w+$'; }", "a+$", "a+$", "a+$", ["a", "_$", "a$\n"]),
    ("string { pattern 'x.*' { modifier invert-match; } }", "ax", "ax", "ax", ["xa"]),
    ("boolean;", " true", "true", True, ["True", "1"]),
    ("empty;", "", "", [None], ["x"]),
    ("enumeration { enum 'a b'; }", "a b", "a b", "a b", ["a", "0"]),
    ("bits { bit a { position 4; } bit b { position 1; } }", "a\n b", "b a", "b a", ["c", "a a"]),
    ("binary { length 2; }", "aG\nk=", "aGk=", "aGk=", ["aGk", "aA==", "é"]),
    ("identityref { base i; }", "p:j", "m:j", "m:j", ["p:i", "q:j", "p:k"]),
    ("instance-identifier;", '/p:l[p:k="01"]', "/m:l[k='1']", "/m:l[k='1']", ["/p:l", "p:l", "/p:no", ""]),
    ("leafref { path /l/k; }", "01", "1", 1, ["x"]),
    ("union { type int8; type string { length 3; } }", "300", "300", "300", ["3000"]),
    ("union { type empty; type boolean; }", "true", "true", True, ["x"]),
]
LEAVES = "".join(f"leaf t{n} {{ type {case[0]} }}\n" for n, case in enumerate(CASES))
SCHEMA = schema_of("identity i; identity j { base i; } list l { key k; leaf k { type int8; } }" + LEAVES)
TYPES = {case[0]: SCHEMA.root.children[f"m:t{n}"].type for n, case in enumerate(CASES)}


@pytest.mark.parametrize(("name", "text", "canonical", "json", "refused"), CASES)
def test_a_type_has_one_canonical_form_in_every_encoding(name, text, canonical, json, refused):
    type_, prefixes = TYPES[name], module_prefixes(SCHEMA)
    assert type_.parse(text, {"p": "urn:m"}) == canonical
    assert type_.to_json(canonical) == json
    assert type_.from_json(json, prefixes) == canonical
    assert type_.from_json(type_.to_python(canonical), prefixes) == canonical
    assert type_.parse(*type_.to_xml(canonical)) == canonical
    for bad in refused:
        with pytest.raises(RpcError):
            type_.parse(bad, {"p": "urn:m"})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("int8;", "1"),
        ("int8;", True),
        ("boolean;", "true"),
        ("empty;", None),
        ("string { length 2..3; }", "a\0"),
    ],
)
def test_json_of_the_wrong_kind_is_refused(name, value):
    with pytest.raises(RpcError):
        TYPES[name].from_json(value, {})
