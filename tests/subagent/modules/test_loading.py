import sys

import pytest

from backplane.errors import SetupError
from subagent import CardInfo
from subagent.modules import loading
from subagent.modules.loading import load_modules
from subagent.modules.module_set import bind

MODEL = 'module t { namespace "urn:t"; prefix t; container a { leaf n { type uint8; } } container b; }'


@pytest.mark.parametrize(
    ("code", "complaint"),
    [
        ("def (", r"bad\.py.*SyntaxError.*line 2"),
        ("import no_such_thing", r"bad\.py:2: ModuleNotFoundError"),
        ("raise SystemExit(0)", r"bad\.py:2: SystemExit"),
        ("def create(card): 1 / 0", r"bad\.py:2: ZeroDivisionError"),
        ("def create(card): pass", "makes no Module"),
        ("x = 1", "makes no Module"),
        ("m = Module('m', 'missing.yang')", r"missing\.yang"),
        ("m = Module('m', 'broken.yang')", r"broken\.yang"),
        ("m = Module('m', 't.yang', '/nowhere')", "module m: .*nowhere"),
        ("m = Module('m', 't.yang', '/a[')", "module m: "),
        ("m = Module('m', 't.yang', '/a', initial={'a': {'n': 300}})", "module m: .*300"),
        ("m = Module('m', 't.yang'); m.rpc('spin')(print)", "cannot handle the RPC spin"),
        ("m = Module('m', 't.yang', '/a'); n = Module('n', 't.yang', '/a/n')", "m and n both own"),
        ("m = Module('m', 't.yang', '/a'); n = Module('m', 't.yang', '/b')", "two modules are named m"),
    ],
)
def test_a_bad_module_file_is_one_line_that_names_the_cause(tmp_path, monkeypatch, code, complaint):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "t.yang").write_text(MODEL)
    (tmp_path / "broken.yang").write_text("module broken {")
    (tmp_path / "bad.py").write_text(f"from subagent import Module\n{code}\n")
    with pytest.raises(SetupError, match=complaint) as caught:
        bind(load_modules(str(tmp_path / "bad.py"), CardInfo("card", {}, tmp_path)))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("source", "complaint"), [("no.py", "no such file"), ("no", "no module no is")])
def test_a_module_that_is_not_there_is_named(tmp_path, source, complaint):
    with pytest.raises(SetupError, match=complaint):
        load_modules(source, CardInfo("card", {}, tmp_path))


@pytest.mark.anyio
async def test_a_file_that_hangs_ends_the_start_of_its_card(tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "START_SECONDS", 0.05)
    (file := tmp_path / "stuck.py").write_text(
        "import os, time\nwhile os.path.exists(__file__): time.sleep(0.01)"
    )
    with pytest.raises(SetupError, match=r"cannot load .*stuck.py: .* did not finish loading in 0.05 s"):
        await loading.load_at_start([str(file)], CardInfo("lc1", {}, tmp_path))
    file.unlink()
