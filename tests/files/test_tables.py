import io
from datetime import UTC, datetime
from decimal import Decimal

import openpyxl
import pytest

from peerwatt_files.formats.csv_output import to_csv
from peerwatt_files.members import ListedMember, read_members
from peerwatt_files.orders import BookOrder, read_orders
from peerwatt_files.tables.table import read_table
from peerwatt_runtime.errors import PeerwattError

BOOK = [BookOrder("a", "buy", Decimal("1.125"), Decimal("0.13")), BookOrder("b", "sell", Decimal(2), Decimal("-0.04"))]


@pytest.mark.parametrize(
    "text",
    [
        "id,side,kwh,price\na,buy,1.125,0.13\nb,sell,2,-0.04\n",
        "Slot 12\n\nPrice;ID;Side;kWh\r\n0,13;a;Buy;1,125\r\n;;;\r\n-0,04;b;SELL;2",
        "id\tside\tEnergy (Wh)\tPrice (p/kWh)\na\tbid\t1125\t13\nb\toffer\t2000\t-4",
    ],
)
def test_an_order_book_is_exact_however_it_is_saved(saved, text):
    assert read_orders(saved(text)) == BOOK


def test_an_order_book_may_be_any_sheet_of_a_workbook(saved):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in (["id", "side", "kwh", "price"], ["a", "buy", 1.125, 0.13], ["b", "sell", 2, -0.04]):
        sheet.append(row)
    book.save(data)
    assert read_orders(saved(data.getvalue(), "book.xlsx")) == BOOK


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,hold,1,1", "file.csv, row 2, column 'side': 'hold' is neither"),
        ("a,buy,NaN,1", "row 2, column 'kwh': 'NaN' is not a number"),
        ("a,buy,1,", "row 2, column 'price': the cell is empty"),
        ("a,buy,1,1\na,buy,1,1", "row 3, column 'id': 'a' is also the id in row 2"),
        ("a,buy,1,0,13", "row 2: it has more cells"),
    ],
)
def test_a_bad_order_is_named_with_its_cause(saved, rows, cause):
    with pytest.raises(PeerwattError, match=cause):
        read_orders(saved(f"id,side,kwh,price\n{rows}"))


def test_a_member_list_needs_only_names(saved):
    assert read_members(saved("Name\nFlat 1\nMüller Hof")) == [ListedMember("Flat 1"), ListedMember("Müller Hof")]
    members = read_members(saved("Name;Zone;Meter link;Deposit (EUR)\nFlat 1;2;tcp://meter:502;1.250,50"))
    assert members == [ListedMember("Flat 1", zone=2, meter="tcp://meter:502", deposit=Decimal("1250.5"))]
    with pytest.raises(PeerwattError, match=r"row 2, column 'wallet'.*checksum"):
        read_members(saved("name,wallet\nFlat 1,0x" + "aB" * 20))


def test_a_time_in_the_repeated_hour_needs_its_offset(saved):
    plain, repeated = read_table(saved("when,x\n28.10.2023 02:30,1\n29.10.2023 02:30,1"), ["when"])
    assert plain.time("when", "Europe/Vienna") == datetime(2023, 10, 28, 0, 30, tzinfo=UTC)
    with pytest.raises(PeerwattError, match="skip or repeat"):
        repeated.time("when", "Europe/Vienna")


def test_written_text_stays_text_and_reads_back(saved):
    names = ["=1+1", "+44 20", "@a", "-x", "007", "'t Huis", 'a, "b"']
    text = to_csv([["name", "cost"], *([name, Decimal("-1.50")] for name in names)])
    assert text.splitlines()[1:3] == ["'=1+1,-1.50", "'+44 20,-1.50"]
    assert [row.text("name") for row in read_table(saved(text), ["name"])] == names


def test_neither_a_row_of_totals_nor_a_garbled_name_becomes_a_member(saved):
    assert [member.name for member in read_members(saved("name,deposit\nZoë,5\nTotal,5", encoding="cp1252"))] == ["Zoë"]
    with pytest.raises(PeerwattError, match="save it as UTF-8"):
        read_members(saved("name,deposit\nЖди,5", encoding="cp1251"))
