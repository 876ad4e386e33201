import os
import resource
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from backplane.errors import SetupError
from backplane.yang import cache
from backplane.yang.compiler import modules
from backplane.yang.compiler.cached import load_schema
from backplane.yang.schema.sources import find_models

KEY, OTHER = cache.key_of("one"), cache.key_of("other")
FANS = """module fans { namespace "urn:fans"; prefix f; feature quiet;
  container fans { leaf speed { type uint8; default 5; } leaf hush { if-feature quiet; type empty; } } }"""


@pytest.fixture(autouse=True)
def directory(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "cardcage"


@pytest.fixture
def compiled(monkeypatch):
    calls, real = [], modules.compile_schema
    monkeypatch.setattr(modules, "compile_schema", lambda models: calls.append(models) or real(models))
    return calls


@pytest.fixture
def fans(tmp_path):
    (tmp_path / "fans.yang").write_text(FANS)
    return find_models([tmp_path / "fans.yang"])


def leaves(schema):
    return {node.name: node.defaults for node in schema.root.walk() if node.type}


def test_models_are_compiled_once_and_each_caller_gets_its_own_schema(fans, compiled):
    load_schema(fans).root.children.clear()
    load_schema(fans).root.children.clear()
    moved = {"fans": replace(fans["fans"], file="elsewhere.yang")}
    schema = load_schema(moved)
    assert (len(compiled), leaves(schema), schema.models) == (1, {"speed": ("5",), "hush": ()}, moved)


@pytest.mark.parametrize(
    "change",
    [{"text": FANS.replace("5", "6")}, {"features": ()}, {"implemented": False}, {"confined": ("other",)}],
)
def test_another_text_or_use_is_compiled_anew(fans, compiled, change):
    load_schema(fans)
    load_schema({"fans": replace(fans["fans"], **change)})
    assert len(compiled) == 2


def test_a_flawed_model_is_compiled_once_for_each_file_that_its_flaw_names(fans, compiled):
    text = FANS.replace("leaf hush", "leaf-list hush")  # YANG 1 has no leaf-list of empty
    for file in ("one.yang", "two.yang", "one.yang"):
        schema = load_schema({"fans": replace(fans["fans"], text=text, file=file)})
        assert schema.flaws["fans"].startswith(f"{file}:2:")
    assert len(compiled) == 2


def test_other_code_compiles_anew(fans, compiled, monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "cache.py"))
    for code in ("one = 1", "one = 2", "one = 1"):
        (tmp_path / "compiler.py").write_text(code)
        monkeypatch.setattr(cache, "_CODE", cache._code())
        load_schema(fans)
    assert len(compiled) == 2


@pytest.mark.parametrize(
    "damage",
    [
        lambda file: file.write_bytes(b""),
        lambda file: file.write_bytes(file.read_bytes()[:-9]),
        lambda file: file.write_bytes(file.read_bytes().replace(b"speed", b"spend")),
        lambda file: file.write_bytes(file.read_bytes().replace(b"cache 1", b"cache 2")),
        lambda file: cache.write(file.name, b"sound, but something else"),
        lambda file: file.chmod(0o666),
        lambda file: (file.unlink(), os.mkfifo(file)),
    ],
)
def test_a_damaged_entry_is_rebuilt_in_silence(fans, compiled, directory, damage, caplog):
    load_schema(fans)
    for file in list(directory.iterdir()):
        damage(file)
    assert [leaves(load_schema(fans))["speed"] for _ in range(2)] == [("5",)] * 2
    assert (len(compiled), caplog.text) == (2, "")


def test_an_entry_under_another_name_is_not_taken(directory):
    cache.write(KEY, b"one")
    (directory / KEY).rename(directory / OTHER)
    assert cache.read(OTHER) is None


def test_a_value_of_another_type_is_not_recalled():
    cache.remember(KEY, [1])
    assert (cache.recall(KEY, list[int]), cache.recall(KEY, list[str])) == ([1], None)


def test_a_missing_import_is_placed_in_its_own_file_when_the_text_is_known(tmp_path):
    for name in ("first.yang", "second.yang"):
        (tmp_path / name).write_text(FANS.replace("feature quiet;", "\nimport absent { prefix a; }", 1))
        with pytest.raises(SetupError, match=f"{name}:2: cannot find the YANG module absent"):
            find_models([tmp_path / name])


def test_it_is_private_and_unused_once_others_can_write_to_it(directory):
    cache.write(KEY, b"one")
    assert [path.stat().st_mode & 0o777 for path in (directory, directory / KEY)] == [0o700, 0o600]
    directory.chmod(0o770)
    cache.write(OTHER, b"other")
    assert (cache.read(KEY), os.listdir(directory)) == (None, [KEY])


def test_another_users_cache_is_not_used(monkeypatch):
    cache.write(KEY, b"one")
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert cache.read(KEY) is None


def test_a_link_in_place_of_the_directory_is_not_followed(directory, tmp_path):
    cache.write(KEY, b"one")
    directory.symlink_to(directory.rename(tmp_path / "elsewhere"))
    assert cache.read(KEY) is None


def test_without_the_variable_it_is_in_the_home(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    monkeypatch.setenv("HOME", str(tmp_path))
    cache.write(KEY, b"one")
    assert os.listdir(tmp_path / ".cache" / "cardcage") == [KEY]


def test_models_load_where_there_can_be_no_cache(fans, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "fans.yang"))
    assert "speed" in leaves(load_schema(fans))


def test_a_write_that_fails_leaves_nothing(directory):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        cache.write(KEY, bytes(1000))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not os.listdir(directory)


def test_it_does_not_take_the_last_of_a_disk(directory, monkeypatch):
    monkeypatch.setattr(cache, "MIN_FREE_BYTES", 1 << 62)
    cache.write(KEY, b"one")
    assert not os.listdir(directory)


@pytest.mark.parametrize(("bound", "value"), [("MAX_BYTES", 350_000), ("MAX_FILES", 3)])
def test_what_was_used_longest_ago_makes_room(directory, monkeypatch, bound, value):
    monkeypatch.setattr(cache, bound, value)
    keys = [cache.key_of(number) for number in range(4)]
    for age, key in enumerate(keys[:3]):
        cache.write(key, bytes(100_000))
        os.utime(directory / key, (age, age))
    (directory / "not-ours").touch()
    cache.read(keys[0])
    cache.write(keys[3], bytes(100_000))
    assert set(os.listdir(directory)) == {keys[0], keys[2], keys[3], "not-ours"}


def test_writers_at_once_leave_a_whole_entry(directory):
    contents = [bytes([number]) * 50_000 for number in range(40)]
    with ThreadPoolExecutor(4) as pool:
        seen = list(pool.map(lambda content: cache.write(KEY, content) or cache.read(KEY), contents))
    assert set(seen) <= set(contents)
    assert os.listdir(directory) == [KEY]
