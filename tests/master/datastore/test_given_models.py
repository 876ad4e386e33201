import asyncio
import json
from dataclasses import replace

import pytest

from backplane.errors import SetupError
from backplane.storage.store import Store
from backplane.yang.schema.sources import find_models
from master.datastore.given_models import given_models
from master.datastore.models import Models
from master.datastore.yang_library import modules_state
from master.settings import ListenerSettings, Settings
from tests.backplane.yang.bench import module

LIBRARY = "urn:ietf:params:xml:ns:yang:ietf-yang-library"
NEW_FORM = f"""<?xml version="1.0"?><rpc-reply><data><yang-library xmlns="{LIBRARY}">
  <module-set><name>a</name>
    <module><name>fan</name><revision>2001-01-01</revision><feature>quiet</feature><deviation>slow</deviation></module>
    <module><name>slow</name></module><module><name>ietf-netconf</name><feature>url</feature></module>
    <import-only-module><name>unused</name><revision>2001-01-01</revision></import-only-module></module-set>
  <module-set><name>b</name><module><name>elsewhere</name></module></module-set>
  <schema><name>s</name><module-set>a</module-set></schema>
  <datastore><name>ds:running</name><schema>s</schema></datastore>
</yang-library></data></rpc-reply>]]>]]>"""
FAN = {"name": "fan", "revision": "2001-01-01", "feature": ["quiet"], "deviation": [{"name": "slow"}]}
OLD_FORM = json.dumps({"ietf-yang-library:modules-state": {"module": [FAN]}})


@pytest.fixture
def folder(tmp_path):
    for date in ("2001-01-01", "2002-02-02"):
        body = (
            f"revision {date}; feature quiet; feature loud; typedef t {{ type int8; }} leaf rpm {{ type t; }}"
        )
        (tmp_path / f"fan@{date}.yang").write_text(module("fan", body).text)
    slow = "import fan { prefix f; } deviation /f:rpm { deviate add { default 1; } }"
    (tmp_path / "slow.yang").write_text(module("slow", slow).text)
    return tmp_path


def from_library(folder, text):
    (folder / "library").write_text(text)
    return given_models(Settings(yang_library=str(folder / "library")))


@pytest.mark.parametrize("text", [NEW_FORM, OLD_FORM])
def test_a_library_file_gives_modules_revisions_features_and_deviations(folder, text):
    found = {n: (m.revision, m.implemented, m.features) for n, m in from_library(folder, text).items()}
    assert found == {"fan": ("2001-01-01", True, ("quiet",)), "slow": ("", True, ())}


def test_a_nameless_entry_and_the_earlier_of_two_revisions_in_a_set_are_passed_over(folder, caplog):
    slips = """<module><name/></module><module><namespace>urn:hidden</namespace></module>
        <module><name>fan</name><revision>2002-02-02</revision><feature>loud</feature></module>"""
    fan = from_library(folder, NEW_FORM.replace("<module>", f"{slips}<module>", 1))["fan"]
    assert (fan.revision, fan.features) == ("2002-02-02", ("loud",))
    assert "urn:hidden" in caplog.text and "two revisions of fan" in caplog.text


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (NEW_FORM.replace("elsewhere", "fan").replace("ds:running", "ds:other"), "keep one module-set"),
        (NEW_FORM.replace("2001-01-01", "1999-01-01"), "lists revision 1999-01-01 of fan"),
        (NEW_FORM.replace("slow", "gone"), "cannot find gone"),
        (NEW_FORM.replace("</schema>", "", 1), r"library:\d+: this is not well-formed"),
        ("{\n oops", "library:2: "),
        ("[1]", "no YANG library"),
    ],
)
def test_a_bad_library_file_is_refused_with_the_reason(folder, text, reason):
    with pytest.raises(SetupError, match=reason):
        from_library(folder, text)


def opened(folder, settings, stored=None):
    """The schema that a master serves, and stores, from a store that has been given the models `stored`."""

    async def start():
        store = Store(folder / "store.db")
        try:
            facts = Models(store, settings).unstored()
            await store.write(
                [], facts | {f"model/{n}": replace(m, file="") for n, m in (stored or {}).items()}
            )
            return store.schema
        finally:
            await store.close()

    return asyncio.run(start())


def test_a_flawed_model_is_refused_unless_the_store_has_it(folder):
    body = "leaf a { type int8; units m; } deviation /a { deviate delete { units km; } }"
    (file := folder / "m.yang").write_text(module("m", body).text)
    with pytest.raises(SetupError, match=r"m\.yang:2: a has no units 'km'"):
        opened(folder, Settings(modules=(str(file),)))
    opened(folder, Settings(), stored=find_models([file]))
    assert "m:a" in opened(folder, Settings(modules=(str(file),))).root.children


def test_a_revision_that_an_import_names_outlives_its_replacement(folder):
    user = "import fan { prefix f; revision-date 2001-01-01; } leaf x { type f:t; }"
    (folder / "m.yang").write_text(module("m", user).text)
    opened(folder, Settings(modules=(str(folder / "m.yang"),)))
    opened(folder, Settings(modules=(str(folder / "fan@2002-02-02.yang"),)))
    listed = modules_state(opened(folder, Settings()))["module"]
    fans = [(m["revision"], m["conformance-type"]) for m in listed if m["name"] == "fan"]
    assert fans == [("2002-02-02", "implement"), ("2001-01-01", "import")]


def test_the_masters_own_features_cannot_be_changed(folder):
    settings = Settings(modules=("ietf-netconf",), features={"ietf-netconf": ("xpath",)})
    assert "candidate" in opened(folder, settings).modules["ietf-netconf"].features


def deviating_own(folder, target):
    body = f"""import ietf-yang-library {{ prefix y; }} import ietf-netconf-acm {{ prefix n; }}
        deviation {target} {{ deviate not-supported; }}"""
    (folder / "less.yang").write_text(module("less", body).text)
    return str(folder / "less.yang")


@pytest.mark.parametrize("target", ["/y:modules-state", "/n:nacm/n:enable-nacm"])
def test_a_devices_deviations_of_the_masters_own_modules_are_left_out(folder, caplog, target):
    deviating_own(folder, target)
    models = from_library(
        folder, NEW_FORM.replace("<module>", "<module><name>less</name></module><module>", 1)
    )
    assert models["slow"].implemented and not models["less"].implemented
    assert "less is left out" in caplog.text


def test_a_devices_deviations_of_restconfs_state_are_left_out_where_the_master_reports_it(folder, caplog):
    body = """import ietf-restconf-monitoring { prefix r; }
        deviation /r:restconf-state/r:streams { deviate not-supported; }"""
    (folder / "less.yang").write_text(module("less", body).text)
    (folder / "library").write_text(
        NEW_FORM.replace("<module>", "<module><name>less</name></module><module>", 1)
    )
    schema = opened(folder, Settings(yang_library=str(folder / "library"), restconf=ListenerSettings()))
    assert schema.root.children["ietf-restconf-monitoring:restconf-state"].named(None, "streams")
    assert "less is left out" in caplog.text


@pytest.mark.parametrize("target", ["/y:modules-state", "/n:nacm", "/n:nacm/n:denied-operations"])
def test_the_operator_cannot_remove_state_that_the_master_reports(folder, target):
    with pytest.raises(SetupError, match=r"less\.yang: .* the master itself reports"):
        opened(folder, Settings(modules=(deviating_own(folder, target),)))


def test_the_operator_can_remove_a_setting_of_the_masters(folder):
    schema = opened(folder, Settings(modules=(deviating_own(folder, "/n:nacm/n:enable-nacm"),)))
    assert not schema.root.children["ietf-netconf-acm:nacm"].named(None, "enable-nacm")


def test_an_older_revision_than_the_stored_one_is_not_passed_over_in_silence(folder, caplog):
    for date, is_warned in (("2001-01-01", False), ("2002-02-02", False), ("2001-01-01", True)):
        schema = opened(folder, Settings(modules=(str(folder / f"fan@{date}.yang"),)))
        assert ("give revision 2001-01-01 of fan, but the chassis" in caplog.text) == is_warned
    assert schema.models["fan"].revision == "2002-02-02"


@pytest.mark.parametrize(
    ("name", "revision"),
    [("ietf-interfaces", "2013-01-01"), ("ietf-ip", "2030-01-01"), ("ietf-network-instance", "2016-01-01")],
)
def test_any_revision_of_what_the_subscriptions_model_imports_is_served(folder, name, revision):
    (file := folder / f"{name}.yang").write_text(module(name, f"revision {revision}; container other;").text)
    for settings in (Settings(modules=(str(file),)), Settings()):  # given, and then from the store
        schema = opened(folder, settings)
        assert {f"{name}:other", "ietf-subscribed-notifications:subscriptions"} <= schema.root.children.keys()


def test_the_operators_removal_of_what_subscriptions_need_is_passed_over(folder, caplog):
    body = (
        "import ietf-subscribed-notifications { prefix s; } deviation /s:streams { deviate not-supported; }"
    )
    (file := folder / "less.yang").write_text(module("less", body).text)
    schema = opened(folder, Settings(modules=(str(file), "ietf-subscribed-notifications")))
    assert "ietf-subscribed-notifications:streams" in schema.root.children
    assert "less's deviations of ietf-subscribed-notifications are passed over" in caplog.text
