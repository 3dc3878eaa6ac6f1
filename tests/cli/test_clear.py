import pytest

from tests.support.commands import one_message, peerwatt, peerwatt_json

BOOK = "id,side,kwh,price\nA,sell,2,0.10\nB,buy,1.5,0.30\nC,buy,1.5,0.30\n"


def test_a_book_gives_the_same_fills_however_it_is_ordered_or_saved(tmp_path):
    (tmp_path / "a.csv").write_text(BOOK)
    (tmp_path / "b.csv").write_text(
        "ID;Side;kWh;Price\r\nC;Buy;1,5;0,3\r\nB;buy;1,50;0,30\r\nA;sell;2;0,1\r\n", "utf-16"
    )
    first, second = (peerwatt_json("clear", tmp_path / name) for name in ("a.csv", "b.csv"))
    assert first["fills"] == second["fills"][::-1]
    assert first["fills"][1] == {"id": "B", "kwh": 1, "payment": 0.2}
    assert (first["welfare"], first["surplus"]) == (0.4, 0)


def test_a_book_finer_than_the_contracts_units_clears_exactly(tmp_path):
    (tmp_path / "a.csv").write_text("id,side,kwh,price\nA,sell,0.0005,0.10000002\nB,buy,1,0.3\n")
    assert peerwatt_json("clear", tmp_path / "a.csv")["fills"][1] == {
        "id": "B",
        "kwh": 0.0005,
        "payment": 0.000100000005,
    }


def test_a_book_with_one_side_says_that_nothing_trades(tmp_path):
    (tmp_path / "a.csv").write_text("id,side,kwh,price\nA,sell,2,0.10\n")
    assert peerwatt("clear", tmp_path / "a.csv", "--mechanism", "cpa").stdout.startswith("0 of 1 orders trade.")


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("D,hold,1,0.1", "neither buy nor sell"),
        ("D,buy,-1,0.1", "negative"),
        ("D,buy,1,cheap", "cheap"),
        ("A,buy,1,1", "also the id"),
    ],
)
def test_a_bad_book_gets_its_row_and_the_cause(tmp_path, row, cause):
    (tmp_path / "a.csv").write_text(BOOK + row)
    message = one_message("clear", tmp_path / "a.csv")
    assert "row 5" in message
    assert cause in message
