import re

from backplane.yang.compiler.modules import compile_schema
from backplane.yang.schema.sources import find_models, shipped
from backplane.yang.validation.constraints import constraints_of


def test_every_module_that_pyang_ships_loads_and_its_constraints_are_analysed():
    names = [name for name, file in shipped().items() if not re.search(r"^submodule", file.read_text(), re.M)]
    schema = compile_schema(find_models(names))
    assert len(names) > 50
    assert {name for name, module in schema.modules.items() if module.implemented} == set(names)
    assert constraints_of(schema).triggers(schema.root.children["ietf-interfaces:interfaces"])
