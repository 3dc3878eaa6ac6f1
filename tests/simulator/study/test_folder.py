"""`peerwatt study FOLDER`."""

import json
import os
import re
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from peerwatt_cli.main import build_parser
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.study.reading import exports
from peerwatt_simulator.study.report import plots
from tests.support.commands import one_message, peerwatt
from tests.support.exports import FIRST, household, write_export
from tests.support.shared import DATA

PRICES = "--retail", "0.30", "--export", "0,10"
FACTS = *PRICES, "--currency", "EUR", "--timezone", "UTC"


def noon_roof(time):
    """Feeds in 1 kWh in each half hour from 12:00 to 13:00, and always takes 0.25 kWh through its other meter."""
    return {"import": 0.25, "export": float(time.hour == 12)}


def steady(kwh):
    return lambda _: {"import": kwh}


@pytest.fixture
def street(tmp_path):
    folder = tmp_path / "Elm Street"
    write_export(folder / "Ames <b> consumption.csv", noon_roof)
    write_export(folder / "Ames <b> feed-in.csv", noon_roof, "export")
    write_export(folder / "Bell.csv", steady(0.5))
    return folder


@pytest.fixture
def study(tmp_path, monkeypatch, capsys):
    """Runs the command in this process and without plots, which is far quicker. Returns its JSON."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "draw", lambda _: dict.fromkeys(["savings", "homes", "day", "days"], ""))

    def run(*words):
        given = build_parser().parse_args(["study", *map(str, words), "--json"])
        given.run(given)
        return json.loads(capsys.readouterr().out)

    return run


def first_page(found):
    section = re.search("<section.*</section>", Path(found["report"]).read_text(), re.DOTALL)[0]
    return " ".join(re.sub("<[^>]*>", " ", section).split())


def names(found):
    return [home["name"] for home in found["by_home"]]


def test_a_folder_gives_the_saving_worked_out_by_hand_and_the_residents_page_comes_first(street):
    result = peerwatt("study", street.name, *FACTS, cwd=street.parent)
    # On each of 3 days Bell takes 1 kWh of the 1.5 that Ames has to spare, which saves 0.20.
    assert "Together they would have saved EUR 0.60 by sharing" in result.stdout
    assert re.search(r"Ames <b> +0\.30 +0 +3 +2\nBell +0\.30 +3 +0 +1\n", result.stdout)
    page = (street.parent / "Elm Street-study/report.html").read_text()
    assert page.index("would have saved <b>EUR\N{NO-BREAK SPACE}0.60</b> in 3 days") < page.index("Value mining")
    assert "Ames &lt;b&gt;" in page
    assert "Ames <b>" not in page


def test_the_scenario_beside_the_report_gives_the_same_report(street, study, tmp_path):
    write_export(street / "more/Cole.csv", household(1, roof_kw=2), "import export", first=FIRST + timedelta(1))
    write_export(street / "Dean.csv", steady(1), first=FIRST - timedelta(400))
    (street / 'notes "x".txt').write_text("Ask Dean again.")
    found = study(street.name, *FACTS)
    again = study(found["scenario"], "--out", "again")
    assert again | {"report": found["report"]} == found
    assert (tmp_path / again["report"]).read_text() == (tmp_path / found["report"]).read_text()

    scenario = tmp_path / found["scenario"]
    settings, _, homes = scenario.read_text().rpartition("remove the #s and edit.\n")
    scenario.write_text(settings + "\n" + re.sub("(?m)^# ", "", homes))
    assert study(scenario)["by_home"] == found["by_home"]
    edited = scenario.read_text()
    study(street.name, *FACTS)
    assert scenario.with_suffix(".toml.bak").read_text() == edited


def test_one_homes_two_files_save_nothing_by_trading_with_each_other(street, study, tmp_path):
    (street / "Bell.csv").unlink()
    (tmp_path / "s.toml").write_text(
        'version = 1\nname = ""\nfirst_day = 2025-06-03\ndays = 1\nhistory_days = 1\ntimezone = "UTC"\n'
        'tariff.periods = [{ start = "00:00", retail = 0.3, export = 0.1 }]\n'
        'meters = { path = "Elm Street", timezone = "UTC" }'
    )
    for found in (study(street, *FACTS), study("s.toml")):
        assert (names(found), found["savings"]["trading"]) == (["Ames <b>"], 0)
        assert "would have saved these homes nothing" in first_page(found)


def test_it_asks_at_once_for_all_that_it_cannot_know(street):
    message = one_message("study", street, cwd=street.parent)
    assert re.findall(r"--\w+", message) == ["--retail", "--export", "--timezone", "--currency"]
    assert list(street.parent.iterdir()) == [street]


def test_it_asks_for_no_time_zone_that_the_files_state_and_no_price_for_feed_in_that_they_lack(tmp_path, study):
    for name in "ab":
        write_export(tmp_path / f"flats/{name}.csv", household(ord(name)), suffix="+02:00")
    with pytest.raises(PeerwattError) as asked:
        study("flats")
    assert re.findall(r"--\w+", str(asked.value)) == ["--retail", "--currency"]
    found = study("flats", "--retail", "0.3")
    assert (found["first_day"], found["days"], found["currency"]) == ("2025-06-02", 3, None)
    assert "None of the homes feeds power in" in first_page(found)


def test_it_takes_the_whole_days_that_the_files_share_and_names_the_file_that_limits_them(tmp_path, study):
    write_export(tmp_path / "flats/a.csv", steady(1), days=20)
    write_export(tmp_path / "flats/b.csv", steady(2), days=19)
    write_export(tmp_path / "flats/c.csv", steady(3), first=FIRST + timedelta(15.5), days=9)
    found = study("flats", *FACTS)
    assert (found["first_day"], found["days"]) == ("2025-06-18", 3)
    assert found["cases"][0]["cost"] == pytest.approx(3 * 48 * 6 * 0.3)
    assert "readings are missing before 2025-06-18 for c" in first_page(found)


def test_a_gap_too_long_to_fill_ends_the_shared_days(tmp_path, study):
    write_export(tmp_path / "flats/a 2025-06.csv", steady(1), days=2)
    write_export(tmp_path / "flats/a 2025-08.csv", steady(1), first=FIRST + timedelta(60))
    found = study("flats", *FACTS)
    assert (found["first_day"], found["days"], found["left_out"]) == ("2025-08-01", 3, [])


def test_files_that_share_no_day_are_refused_with_their_dates(tmp_path, study):
    write_export(tmp_path / "flats/a.csv", steady(1))
    write_export(tmp_path / "flats/b.csv", steady(2), first=FIRST + timedelta(10))
    with pytest.raises(PeerwattError, match="share no whole day: a has readings from 2025-06-02 to 2025-06-04; b"):
        study("flats", *FACTS)


def test_whatever_is_left_out_is_named_on_the_first_page_and_clutter_is_not(street, study):
    write_export(street / "Dean.csv", steady(1), first=FIRST - timedelta(5))
    (street / "Eng.pdf").write_bytes(b"%PDF-1.4")
    (street / "Ford.xlsx").write_bytes(b"PK\x03\x04 cut short")
    (street / "Gray.csv").write_text("Date,Consumption (kWh)\n" + "".join(f"2025-06-1{n},7.{n}\n" for n in range(9)))
    (street / "members.csv").write_text("name,flat\nAmes,1\nBell,2\n")
    for clutter in (".DS_Store", "Thumbs.db", "~$Bell.xlsx", "README.txt", "._Bell.csv"):
        (street / clutter).write_bytes(b"\0\1")
    found = study(street, *FACTS)
    assert names(found) == ["Ames <b>", "Bell"]
    assert sorted(found["left_out"]) == ["Dean", "Eng.pdf", "Ford.xlsx", "Gray.csv", "members.csv"]
    assert all(f"{name} is left out" in first_page(found) for name in found["left_out"])


def test_a_study_inside_the_folder_is_not_read_as_exports_the_next_time(street, study, monkeypatch):
    monkeypatch.chdir(street)
    assert study(".", *FACTS) == study(".", *FACTS)
    with pytest.raises(PeerwattError, match="a folder of their own"):
        study(".", *FACTS, "--out", street)


def test_a_file_with_no_unit_stops_the_study_and_the_unit_given_leaves_the_others_their_own(tmp_path, study):
    write_export(tmp_path / "flats/a.csv", steady(0.25), heading="Value")
    write_export(tmp_path / "flats/b.csv", steady(0.5), heading="Import (kW)")
    write_export(tmp_path / "flats/c.csv", steady(0.25), heading="Import (kWh)")
    with pytest.raises(PeerwattError, match=r"^a\.csv: .*--unit"):
        study("flats", *FACTS)
    found = study("flats", *FACTS, "--unit", "kWh")
    assert [home["costs"]["grid only"] for home in found["by_home"]] == [10.8] * 3


def test_one_bad_cell_stops_the_study_and_does_not_cost_it_a_home(street, study):
    (street / "Bell.csv").write_text((street / "Bell.csv").read_text().replace("0.500", "#REF!", 1))
    with pytest.raises(PeerwattError, match=r"^Bell\.csv: row 2"):
        study(street, *FACTS)


def test_a_year_is_fairly_sure_and_a_few_days_are_not_multiplied_up(street, study, tmp_path):
    assert "do not multiply it up" in first_page(few := study(street, *FACTS))
    new_year = datetime(2025, 1, 1)  # noqa: DTZ001
    write_export(tmp_path / "year/Ames.csv", noon_roof, "import export", first=new_year, days=365)
    write_export(tmp_path / "year/Bell.csv", steady(0.5), first=new_year, days=365)
    year = study("year", *FACTS)
    assert (few["certainty"], year["certainty"], year["savings"]["trading"]) == ("a first estimate", "fairly sure", 73)
    assert "the weakest February 2025 with EUR 5.60" in first_page(year)


def test_the_residents_page_calls_a_home_by_its_name_and_not_by_its_file(street, study):
    (street / "Bell.csv").rename(street / "Bell_Verbrauch_2025.csv")
    found = study(street, *FACTS)
    assert names(found)[1] == "Bell_Verbrauch_2025"
    assert " Bell EUR 0.30 " in first_page(found)


def test_a_name_that_is_not_utf8_is_read_as_windows_wrote_it(street, study):
    (street / "Bell.csv").rename(street / os.fsdecode(b"B\xf6ll.csv"))
    assert names(study(study(street, *FACTS)["scenario"]))[1] == "Böll"


def test_files_read_in_several_processes_give_the_same(street, study, monkeypatch):
    (street / "empty.csv").touch()
    alone = study(street, *FACTS)
    monkeypatch.setattr(exports, "_WORTH_PROCESSES", 0)
    assert study(street, *FACTS) == alone


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["Elm Street", "--retail", "30", "--currency", "eur"], "for cents or pence, give 0.3"),
        (["Elm Street/Bell.csv"], "neither a folder nor a scenario"),
        (["s.toml", "--retail", "0.3"], "--retail is for a folder"),
        (["Oak Street", *FACTS], "Oak Street does not exist"),
        (["empty", *FACTS], "holds no meter exports"),
    ],
)
def test_a_request_that_cannot_be_meant_says_why(street, study, words, message):
    (street.parent / "s.toml").touch()
    (street.parent / "empty").mkdir()
    with pytest.raises(PeerwattError, match=message):
        study(*words)


@pytest.mark.shared_data
def test_a_loggers_three_phases_are_one_home(tmp_path, study):
    (tmp_path / "home").mkdir()
    for path in (DATA / "exports").glob("shelly_*"):
        (tmp_path / "home" / path.name).symlink_to(path)
    found = study("home", "--retail", "1")
    assert (found["homes"], found["days"], found["cases"][0]["cost"]) == (1, 7, pytest.approx(91.462, abs=0.005))
