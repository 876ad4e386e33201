import os

from backplane.files import write_atomically


def test_a_write_gives_way_to_one_that_lands_while_it_is_synced(tmp_path, monkeypatch):
    file = tmp_path / "endpoints.json"
    file.write_text("ours")
    monkeypatch.setattr(os, "fsync", lambda _: file.write_text("theirs"))
    write_atomically(file, b"ours again", only_if=lambda: file.read_text() == "ours")
    assert [(found, found.read_text()) for found in tmp_path.iterdir()] == [(file, "theirs")]
