from datetime import timedelta

import numpy as np
import pytest

from peerwatt_files.options import Options
from peerwatt_market.slots import Calendar
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.study.reading.exports import read_exports
from peerwatt_simulator.study.reading.grouping import group_into_homes
from peerwatt_simulator.study.reading.provenance import Provenance
from tests.support.exports import FIRST, household, write_export

CALENDAR = Calendar(30, "UTC")
ROOF, OTHER_ROOF, FLAT = household(1, roof_kw=3), household(2, roof_kw=1), household(3)
LATER = FIRST + timedelta(3)


def grouped(folder, listed=None):
    """The homes by name, and the warnings."""
    provenance = Provenance()
    exports = read_exports(folder, Options(timezone="UTC"), lambda _: None, subfolders=True)
    homes = group_into_homes(exports, listed or {}, provenance)
    assert sorted(meter.name.text for home in homes for meter in home.meters) == sorted(exports.histories)
    return {home.name: home for home in homes}, " ".join(provenance.warnings)


def files_of(homes):
    return sorted(sorted(meter.name.text for meter in home.meters) for home in homes.values())


def assert_reads_as(home, truth, days=3):
    times = [FIRST + timedelta(minutes=30 * slot) for slot in range(48 * days)]
    expected_wh = [1000 * (truth(time)["import"] - truth(time)["export"]) for time in times]
    np.testing.assert_allclose(home.net_wh(CALENDAR, home.slots(CALENDAR)), expected_wh, atol=0.51)


@pytest.mark.parametrize(
    ("consumption", "feed_in", "name"),
    [
        ("{}_consumption", "{}_feed-in", "{}"),
        ("{} import", "{} Export", "{}"),
        ("Verbrauch {} 2025", "Einspeisung {} 2025", "{}"),
        ("{}Bezug", "{}Einspeisung", "{}"),
        ("{}bezug", "{}einspeisung", "{}"),
        ("{}_Netzbezug_20250602-20250604", "{}_Überschusseinspeisung_2025-07-01", "{}"),
        ("{}", "{} PV", "{}"),
        ("{} 1.8.0", "{} 2.8.0", "{}"),
        ("{}-afname (1)", "{}-teruglevering", "{}"),
        ("{} consommation", "{} injection", "{}"),
        ("{} A+", "{} A-", None),
        ("{}_AT0010000000000000001000000123456", "{}_AT0010000000000000001000000654321", "{}"),
        ("{}/consumption", "{}/export", "{}"),
        ("{}/download 7", "{}/from the portal", "{}"),
        ("Consumption/{}", "Feed-in/{}", "{}"),
        ("Households/{}", "Roofs/{}", "{}"),
    ],
)
@pytest.mark.parametrize("households", [("Elm 1", "Elm 11"), ("Müller", "Sellers")])
def test_consumption_and_feed_in_are_paired_by_their_names(tmp_path, consumption, feed_in, name, households):
    # The feed-ins are swapped, so that the readings would pair them the other way round.
    for who, used, fed in zip(households, (ROOF, OTHER_ROOF), (OTHER_ROOF, ROOF), strict=True):
        write_export(tmp_path / f"{consumption.format(who)}.csv", used)
        write_export(tmp_path / f"{feed_in.format(who)}.csv", fed, "export")
    homes, warnings = grouped(tmp_path)
    assert files_of(homes) == sorted(sorted([consumption.format(who), feed_in.format(who)]) for who in households)
    assert not warnings
    assert name is None or set(homes) == set(households)


def test_names_match_whatever_their_case_and_spelling(tmp_path):
    write_export(tmp_path / "Müller_Top_01_Bezug.csv", FLAT)
    write_export(tmp_path / "mueller top 1 einspeisung.csv", ROOF, "export")
    homes, warnings = grouped(tmp_path)
    assert (list(homes), warnings) == (["Müller_Top_01"], "")


@pytest.mark.parametrize(("meter", "homes"), [("10301234567", 1), ("AT00100XXXXXXXX", 2)])
def test_a_metering_point_pairs_files_unless_it_is_blanked_out(tmp_path, meter, homes):
    write_export(tmp_path / "a.csv", FLAT, meter=meter)
    write_export(tmp_path / "b.csv", ROOF, "export", meter=meter)
    assert len(grouped(tmp_path)[0]) == homes


def test_where_names_say_nothing_the_readings_pair_the_files_and_the_report_says_so(tmp_path):
    for name, home, flow in [
        ("a", ROOF, "import"),
        ("b", OTHER_ROOF, "import"),
        ("c", FLAT, "import"),
        ("d", OTHER_ROOF, "export"),
        ("e", ROOF, "export"),
    ]:
        write_export(tmp_path / f"{name}.csv", home, flow)
    homes, warnings = grouped(tmp_path)
    assert files_of(homes) == [["a", "e"], ["b", "d"], ["c"]]
    assert "'a' and 'e'; 'b' and 'd' were each taken as one home" in warnings


def test_a_browsers_numbering_of_downloads_does_not_outrank_the_readings(tmp_path):
    write_export(tmp_path / "consumption.csv", FLAT)
    write_export(tmp_path / "consumption (1).csv", ROOF)
    write_export(tmp_path / "export.csv", ROOF, "export")
    assert files_of(grouped(tmp_path)[0]) == [["consumption"], ["consumption (1)", "export"]]


@pytest.mark.parametrize("folder", ["", "unpacked/"])
def test_a_plant_that_belongs_to_no_home_stands_alone_with_a_warning(tmp_path, folder):
    write_export(tmp_path / f"{folder}flat 1.csv", FLAT)
    write_export(tmp_path / f"{folder}school roof.csv", ROOF, "export")
    homes, warnings = grouped(tmp_path)
    assert list(homes) == ["flat 1", "school roof"]
    assert "taken as a plant of its own: 'school roof'" in warnings
    assert grouped(tmp_path, {"School": [f"{folder}school roof.csv"]})[1] == ""


@pytest.mark.parametrize(
    ("earlier", "later"),
    [("{} 2025-05", "{} 2025-06"), ("{} Mai", "{} Juni"), ("{}_05", "{}_06"), ("2024/{}", "2025/{}")],
)
def test_downloads_that_follow_each_other_are_one_meter(tmp_path, earlier, later):
    for who, home in (("Top 1", ROOF), ("Top 2", FLAT)):
        write_export(tmp_path / f"{earlier.format(who)}.csv", home, "import export", days=4)
        write_export(tmp_path / f"{later.format(who)}.csv", home, "import export", first=LATER)
    homes, warnings = grouped(tmp_path)
    assert (list(homes), warnings) == (["Top 1", "Top 2"], "")
    assert_reads_as(homes["Top 1"], ROOF, days=6)


@pytest.mark.parametrize("again", ["Elm (1).csv", "Copy of Elm.csv", "Elm - Kopie.csv", "Elm.txt", "old/Elm.csv"])
def test_a_second_download_of_the_same_readings_counts_once(tmp_path, again):
    write_export(tmp_path / "Elm.csv", FLAT)
    write_export(tmp_path / again, FLAT)
    homes, _ = grouped(tmp_path)
    assert list(homes) == ["Elm"]
    assert_reads_as(homes["Elm"], FLAT)


def test_the_same_readings_under_two_homes_names_stay_two_homes_with_a_warning(tmp_path):
    for name in ("Elm", "Oak"):
        write_export(tmp_path / f"{name}.csv", FLAT, meter="10301234567")
    homes, warnings = grouped(tmp_path)
    assert list(homes) == ["Elm", "Oak"]
    assert "the very same readings: 'Elm' = 'Oak'" in warnings


def test_namesakes_with_different_readings_stay_apart_with_a_warning(tmp_path):
    write_export(tmp_path / "Huber Bezug.csv", FLAT)
    write_export(tmp_path / "Huber Verbrauch.csv", household(4))
    homes, warnings = grouped(tmp_path)
    assert len(homes) == 2
    assert "are named like one home" in warnings


def test_the_phases_of_one_meter_add_up_even_where_they_are_equal(tmp_path):
    for phase in "ABC":
        write_export(tmp_path / f"Elm_phase{phase}.csv", lambda _: {"import": 0.1})
    (home,) = grouped(tmp_path)[0].values()
    assert_reads_as(home, lambda _: {"import": 0.3, "export": 0})


def test_an_inverters_yield_is_not_added_to_the_feed_in(tmp_path):
    for flow in ("import", "export", "generation"):
        write_export(tmp_path / f"Elm {flow}.csv", ROOF, flow)
    assert_reads_as(grouped(tmp_path)[0]["Elm"], ROOF)


def test_a_feed_in_under_the_heading_of_consumption_is_told_by_its_name_and_its_nights(tmp_path):
    write_export(tmp_path / "Elm.csv", ROOF)
    write_export(tmp_path / "Elm export.csv", ROOF, "export", heading="Consumption (kWh)")
    write_export(tmp_path / "Oak export.csv", FLAT)  # Here the word means a download.
    homes, warnings = grouped(tmp_path)
    assert_reads_as(homes["Elm"], ROOF)
    assert_reads_as(homes["Oak export"], FLAT)
    assert warnings.startswith("Elm export was taken as feed-in")


def test_a_feed_in_both_headed_and_named_as_consumption_is_told_by_the_homes_other_file(tmp_path):
    write_export(tmp_path / "Elm/consumption.csv", ROOF)
    write_export(tmp_path / "Elm/consumption (1).csv", ROOF, "export", heading="Consumption (kWh)")
    write_export(tmp_path / "Shop/consumption.csv", OTHER_ROOF, "export", heading="Consumption (kWh)")
    homes, warnings = grouped(tmp_path)
    assert_reads_as(homes["Elm"], ROOF)
    assert homes["Shop"].flows == {"import"}
    assert "Shop/consumption reads nothing at night" in warnings


def test_days_without_import_are_real_where_the_home_fed_in(tmp_path):
    def with_battery(time):
        return ROOF(time) | ({"import": 0} if time >= FIRST + timedelta(4) else {})

    write_export(tmp_path / "Elm consumption.csv", with_battery, days=8)
    write_export(tmp_path / "Elm feed-in.csv", with_battery, "export", days=8)
    assert_reads_as(grouped(tmp_path)[0]["Elm"], with_battery, days=8)


def test_a_scenario_can_list_a_homes_files(tmp_path):
    write_export(tmp_path / "a.csv", FLAT)
    write_export(tmp_path / "b.csv", household(4))
    assert files_of(grouped(tmp_path, {"Farm": ["a.csv", "b"]})[0]) == [["a", "b"]]
    with pytest.raises(PeerwattError, match=r"'c\.csv', which is not among those read"):
        grouped(tmp_path, {"Farm": ["c.csv"]})
    with pytest.raises(PeerwattError, match="to both 'Farm' and 'Barn'"):
        grouped(tmp_path, {"Farm": ["a"], "Barn": ["a.csv"]})
