from lfb import Module


def test_one_name_may_be_given_without_a_list():
    fans = Module("fans", requires="power", parameters="trays", attributes="rack")
    assert (fans.requires, fans.parameters, fans.attributes) == (("power",), ("trays",), ("rack",))
