"""Names from files, on terminals that cannot show them or that they could steer."""

import os

from tests.support.commands import one_message, peerwatt

BOOK = "id,side,kwh,price\n{},buy,1,0.3\nroof,sell,1,0.1\n"


def test_a_name_that_the_terminal_cannot_encode_is_escaped(tmp_path):
    (tmp_path / "book.csv").write_text(BOOK.format("Łukasz Noë"), "utf-8")
    result = peerwatt(
        "clear", tmp_path / "book.csv", env=os.environ | {"PYTHONIOENCODING": "cp1252"}, encoding="cp1252"
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert "\\u0141ukasz Noë" in result.stdout


def test_control_characters_are_printed_as_escapes_in_results_and_in_messages(tmp_path):
    (tmp_path / "book.csv").write_text(BOOK.format('"a\x1b[2J\x07\u202eb\nc"'), "utf-8")
    assert "a\\x1b[2J\\x07\\u202eb\\nc" in peerwatt("clear", tmp_path / "book.csv").stdout
    assert "\\x1b]0;x.csv does not exist" in one_message("history", tmp_path / "\x1b]0;x.csv")
