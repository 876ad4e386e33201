BESIDE = """module beside { namespace "urn:beside"; prefix b; import cardcage-sm { prefix sm; }
  augment /sm:sm { leaf note { type string; } } }"""


def test_what_another_model_adds_beside_the_cards_tables_can_be_set(chassis):
    (chassis.root / "beside.yang").write_text(BESIDE)
    chassis.master("--module", "beside.yang")
    operator = chassis.connect()
    operator.edit('<sm xmlns="urn:cardcage:yang:sm"><note xmlns="urn:beside">kept</note></sm>')
    assert (
        operator.rpc("<get-config><source><running/></source></get-config>").findtext(".//{*}note") == "kept"
    )
