import pytest

from peerwatt_files.members import read_members
from peerwatt_runtime.errors import PeerwattError


def read(saved, text):
    notes = []
    return read_members(saved(text), note=notes.append), " ".join(notes)


@pytest.mark.parametrize(
    "text",
    [
        "Name 1;Name 2\nAnna;van Dam",
        "Last name;First name\nvan Dam;Anna",
        "Vorname;Name\nAnna;van Dam",
        "Nombre;Apellidos\nAnna;van Dam",
        "Nom;Prénom\nvan Dam;Anna",
        "Voornaam;Tussenvoegsel;Achternaam\nAnna;van;Dam",
        "Member;First name;Surname\n17;Anna;van Dam",
        "First name;Name\nAnna;Anna van Dam",
    ],
)
def test_a_name_in_several_columns_is_joined(saved, text):
    (member,), notes = read(saved, text)
    assert member.name == "Anna van Dam"
    assert "Names were joined" in notes


@pytest.mark.parametrize(
    ("text", "units", "flats", "note"),
    [
        ("Name;Unit\nA;012\nB;14.0", [None, None], ["12", "14"], "'Unit' was read as the number of the flat"),
        ("Name;Unit;Meter\nA;2B;tcp://a:502", [None], ["2B"], "number of the flat"),
        ("Name;Unit;Modbus unit\nA;12;3", [3], ["12"], "number of the flat"),
        ("Name;Unit;Meter\nA;1;tcp://a:502\nB;2;tcp://a:502\nC;3;tcp://a:502", [1, 2, 3], [None] * 3, "Modbus id"),
    ],
)
def test_a_unit_is_a_flat_unless_it_stands_beside_a_meters_link(saved, text, units, flats, note):
    members, notes = read(saved, text)
    assert ([member.unit for member in members], [member.flat for member in members]) == (units, flats)
    assert note in notes


def test_units_that_could_be_either_are_refused(saved):
    with pytest.raises(PeerwattError, match="call it 'Flat' or 'Modbus unit'"):
        read(saved, "Name;Unit;Meter\nA;1;tcp://a:502\nB;2;tcp://b:502\nC;3;tcp://c:502")


def test_columns_that_are_not_used_are_named(saved):
    (member,), notes = read(saved, "Name;Address;Phone;Empty\nA;1 Elm Road;555;")
    assert (member.address, notes) == (None, "Columns that were not used: 'Address', 'Phone'.")


def test_namesakes_are_two_homes_only_if_something_tells_them_apart(saved):
    members, notes = read(saved, "Name;Email\nAnna Dam;a@example.org\nAnna Dam;b@example.org")
    assert (len(members), "Rows 2 and 3 are both named 'Anna Dam'" in notes) == (2, True)
    with pytest.raises(PeerwattError, match="'anna dam' is also in row 2; if they are two homes"):
        read(saved, "Name;Email\nAnna Dam;a@example.org\nanna dam;A@example.org")
