import os
from threading import Thread

from backplane.files import write_atomically


def test_a_write_gives_way_to_one_that_lands_while_it_is_synced(tmp_path, monkeypatch):
    file = tmp_path / "endpoints.json"
    file.write_text("ours")
    monkeypatch.setattr(os, "fsync", lambda _: file.write_text("theirs"))
    write_atomically(file, b"ours again", only_if=lambda: file.read_text() == "ours")
    assert [(found, found.read_text()) for found in tmp_path.iterdir()] == [(file, "theirs")]


def test_no_writer_lands_between_anothers_question_and_its_write(tmp_path):
    file, asked = tmp_path / "endpoints.json", []
    other = Thread(target=lambda: write_atomically(file, b"second", only_if=lambda: asked.append(1) is None))

    def only_if():
        other.start()
        other.join(0.1)
        return True

    write_atomically(file, b"first", only_if=only_if)
    other.join()
    assert file.read_text() == "second" and asked
