import json

from cardcage.client.session import Client

FANS = 'module fans { namespace "urn:fans"; prefix f; container fans { leaf speed { type %s; } } }'


def test_a_second_start_of_a_master_a_card_and_a_command_needs_no_pyang(chassis):
    chassis.environment |= {"PYTHONPROFILEIMPORTTIME": "1", "XDG_CACHE_HOME": str(chassis.root / "cache")}
    for _ in range(2):
        for name in ("master", "lc1"):
            (chassis.root / f"{name}.log").write_text("")
        chassis.master()
        chassis.card("lc1", "--load", "sim-card")
        got = chassis.run("get", "--json", "--state", "/cardcage")
        assert "cardcage-chassis:cardcage" in json.loads(got.stdout)
        for name in ("lc1", "master"):
            chassis.kill(name)
    for imports in (chassis.log("master"), chassis.log("lc1"), got.stderr):
        assert "backplane.yang.cache" in imports
        assert "pyang" not in imports


def test_json_fetches_the_models_again_only_when_one_has_changed(chassis, monkeypatch):
    calls, call = [], Client.call
    monkeypatch.setattr(Client, "call", lambda self, text: calls.append(text) or call(self, text))

    def speed_type():
        calls.clear()
        with Client(chassis.endpoints) as client:
            speed = client.schema().root.children["fans:fans"].children["fans:speed"]
        return speed.type.name, any("get-schema" in text for text in calls)

    model = chassis.root / "fans.yang"
    for name in ("uint8", "uint64"):  # at the same revision
        model.write_text(FANS % name)
        chassis.master("--module", model)
        assert [speed_type(), speed_type()] == [(name, True), (name, False)]
        chassis.kill("master")
