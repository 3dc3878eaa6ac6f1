"""`peerwatt community add`, with lists in which names repeat or have changed."""

import pytest

from peerwatt_files.members import ListedMember
from peerwatt_fleet import inventory
from peerwatt_fleet.matching import KnownMember, match_members
from peerwatt_runtime.errors import PeerwattError
from tests.support.commands import peerwatt

KNOWN = [
    KnownMember(1, "Anna Dam", {"email": "a@example.org", "host": "pi-a"}),
    KnownMember(2, "Bo Elm", {"number": "7"}),
    KnownMember(3, "Flat 1", {"email": "owner@example.org"}),
    KnownMember(4, "Oak", {}),
]
OTHERS = [ListedMember("Bo Elm"), ListedMember("Flat 1"), ListedMember("Oak")]


@pytest.mark.parametrize(
    ("member", "home", "note"),
    [
        (ListedMember("anna dam"), 1, ""),
        (ListedMember("Anna Dam", email="other@example.org"), None, "a namesake of the member of home 1"),
        (ListedMember("Bo Elm", number="8"), None, "a namesake"),
        (ListedMember("Anna Fir", email="A@example.org"), 1, "was 'Anna Dam' and is now 'Anna Fir'"),
        (ListedMember("Fir, Anna", host="pi-a"), 1, "is now"),
        (ListedMember("Bo Fir", number="7"), 2, "is now"),
        (ListedMember("Cy Oak", main_name="Oak"), 4, "is now"),
        (ListedMember("Anna Dam", email="a@example.org", host="pi-b"), 1, "whose host stays pi-a"),
        (ListedMember("Flat 2", email="owner@example.org"), None, ""),
        (ListedMember("Anna Fir"), None, ""),
        (ListedMember("Cy Fir", home=2), 2, "is now"),
        (ListedMember("Oak", home="new"), None, "a namesake"),
    ],
)
def test_a_member_is_known_by_more_than_a_name(member, home, note):
    notes = []
    (match,) = match_members([member], KNOWN, notes.append)
    assert (match and match.home, len(notes)) == (home, bool(note))
    assert note in "".join(notes)


@pytest.mark.parametrize(
    "listed",
    [
        [*OTHERS, ListedMember("Anna Fir")],
        [*OTHERS, ListedMember("Anna Dam", email="other@example.org")],
        [ListedMember("Ed Dam", email="a@example.org")],
        [ListedMember("Oak", email="a@example.com"), ListedMember("Oak", email="b@example.com")],
    ],
)
def test_a_row_that_may_or_may_not_be_a_known_member_stops_the_list(listed):
    with pytest.raises(PeerwattError, match=r"could be a new member, or .* add a column `home number`"):
        match_members(listed, KNOWN, print)


def test_a_namesake_gets_a_home_and_a_new_surname_does_not(tmp_path):
    def community(command, rows, *options):
        (tmp_path / "m.csv").write_text(f"Name 1;Name 2;email;Unit\n{rows}")
        result = peerwatt("community", command, "town", "m.csv", *options, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        return result.stdout + result.stderr

    community("create", "Anna;Dam;a@example.org;12\nBo;Elm;b@example.org;14", "--server", "x.org", "--timezone", "UTC")
    first = tmp_path / "town/inventory/homes/home-1.yml"
    first.write_text(first.read_text() + "# Ours.\n")
    said = community("add", "Anna;Fir;a@example.org;12\nBo;Elm;c@example.org;15\nBo;Elm;b@example.org;14")
    assert "Home 1 was 'Anna Dam' and is now 'Anna Fir'" in said
    assert "Added as homes: 3." in said
    known = [(member.name, member.keys["flat"]) for member in inventory.known_members(tmp_path / "town")]
    assert known == [("Anna Fir", "12"), ("Bo Elm", "14"), ("Bo Elm", "15")]
    assert first.read_text().endswith("unit: 1\n# Ours.\n")
