"""The same two days, written in layouts that imitate utilities and devices that are not among the samples."""

# ruff: noqa: E501

import pytest

from peerwatt_files.meters.history import read_history
from peerwatt_files.options import Options
from tests.files.known_home import CALENDAR, EXPORT, IMPORT, SLOTS, ZONE, readings

# Minutes, whether it has export, the lines above the data, and a row.
LAYOUTS = {
    "us-titles-and-cost": (15, 0, 'Name,A\nAddress,"1 Road, BootedCommunity"\n\nTYPE,DATE,START TIME,END TIME,USAGE (kWh),COST,NOTES',
                           "Electric usage,{s:%Y-%m-%d},{s:%H:%M},{last:%H:%M},{i},$0.05,"),
    "us-am-pm": (15, 1, "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net",
                 "0512,{s:%m/%d/%Y},{s:%I:%M %p},15,{i},{x},{net}"),
    "us-ranges": (60, 1, "Time period,Delivered (kWh),Received (kWh)",
                  "{s:%Y-%m-%d %H:%M:%S} to {e:%Y-%m-%d %H:%M:%S},{i},{x}"),
    "texas": (15, 1, "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,CONSUMPTION_SURPLUSGENERATION",
              "'1044372,{s:%m/%d/%Y},06/20/2024 07:10:11,{s:%H:%M},{e:%H:%M},{i},Consumption\n"
              "'1044372,{s:%m/%d/%Y},06/20/2024 07:10:11,{s:%H:%M},{e:%H:%M},{x},Surplus Generation"),
    "octopus-with-costs": (30, 0, "Consumption (kwh), Estimated Cost Inc. Tax (p), Standing Charge Inc. Tax (p), Start, End",
                           "{i}, 4.1, 1.2, {s:%Y-%m-%dT%H:%M:%S%z}, {e:%Y-%m-%dT%H:%M:%S%z}"),
    "australian-retailer": (30, 1, "NMI,DeviceNumber,RateTypeDescription,StartDate,EndDate,ProfileReadValue,RegisterReadValue",
                            "41,7,Generalusage,{s:%d/%m/%Y %I:%M:%S %p},{last:%d/%m/%Y %I:%M:59 %p},{i},0\n"
                            "41,7,Solar,{s:%d/%m/%Y %I:%M:%S %p},{last:%d/%m/%Y %I:%M:59 %p},{x},0"),
    "obis-rows": (15, 1, "Beginn;OBIS;Wert;Einheit", "{s:%F %T};1.29.0;{ic};kWh\n{s:%F %T};2.29.0;{xc};kWh"),
    "unix": (30, 0, "epochTimestamp,kWh", "{unix},{i}"),
    "danish": (60, 0, "Målepunkt id;Fra dato;Til dato;Mængde;Måleenhed;Kvalitet;Type",
               "571313100000000000;{s:%d-%m-%Y %H:%M:%S};{e:%d-%m-%Y %H:%M:%S};{ic};KWH;Målt;Tidsserie"),
    "norwegian": (60, 0, "Fra;Til;KWH 60 Forbruk;Kvalitet", "{s:%d.%m.%Y %H:%M};{e:%d.%m.%Y %H:%M};{ic};Avlest"),
    "finnish": (15, 0, "Mittauspisteen tunnus;Tuotteen tyyppi;Resoluutio;Yksikkötyyppi;Alkuaika;Määrä;Laatu",
                "643000000000000000;8716867000030;PT15M;kWh;{s:%Y-%m-%dT%H:%M:%S%z};{ic};OK"),
    "polish": (60, 1, "Data;Godzina;Wartość kWh;Rodzaj", "{s:%Y-%m-%d};{n};{ic};pobór\n{s:%Y-%m-%d};{n};{xc};oddanie"),
    "czech-power": (15, 1, "Datum;+A/123 [W];Status;-A/123 [W];Status", "{e:%d.%m.%Y %H:%M:%S};{iw};OK;{xw};OK"),
    "spanish": (60, 1, "CUPS;Fecha;Hora;AE_kWh;AS_KWh;AE_AUTOCONS_kWh;REAL/ESTIMADO",
                "ES00;{s:%d/%m/%Y};{n};{ic};{xc};0,1;R"),
    "portuguese": (15, 1, "Data;Hora;Consumo registado (W);Injeção registada (W)", "{e:%Y/%m/%d};{e:%H:%M};{iw};{xw}"),
    "dutch": (60, 1, "Van;Levering normaal (kWh);Levering dal (kWh);Teruglevering (kWh);Gas (m3)",
              "{s:%d-%m-%Y %H:%M};{half};{half};{x};0.2"),
    "german-obis": (15, 1, "Datum;von;bis;1-1:1.29.0;1-1:2.29.0\n;;;kWh;kWh", "{s:%d.%m.%y};{s:%H:%M};{e:%H:%M};{ic};{xc}"),
    "inverter": (15, 1, "Datum und Uhrzeit,PV Produktion,Energie vom Netz bezogen,Energie ins Netz eingespeist\n"
                 "[dd.MM.yyyy HH:mm],[kWh],[kWh],[kWh]", "{s:%d.%m.%Y %H:%M},0.9,{i},{x}"),
    "counter": (60, 0, "Zeit\tZählerstand Bezug (kWh)\n13.06.2024 00:00\t5000.000", "{e:%d.%m.%Y %H:%M}\t{ci}"),
    "signed": (30, 1, "timestamp|net kWh", "{s:%d %b %Y %H:%M}|{net}"),
    "date-parts": (60, 0, "Year,Month,Day,Hour,kWh", "{s.year},{s.month},{s.day},{s.hour},{i}"),
    "settlement-periods": (30, 0, "Settlement Date,Settlement Period,Import kWh", "{s:%d-%b-%y},{n},{i}"),
    "phases-and-total": (60, 0, "time,L1 kWh,L2 kWh,Total kWh", "{s:%Y%m%d%H%M},{half},{half},{i}"),
    "japanese": (30, 0, "日時,使用量(kWh)", "{s:%Y年%m月%d日 %H:%M},{i}"),
}  # fmt: skip


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_the_same_energy_in_each_hour(saved, name, newest_first):
    minutes, exports, top, row = LAYOUTS[name]
    rows = [row.format(**vars(reading)) for reading in readings(minutes)]
    history = read_history(saved("\n".join([top, *rows[:: -1 if newest_first else 1]])), Options(timezone=ZONE))
    assert history.interval_minutes == minutes
    assert history.net_wh(CALENDAR, SLOTS) == [i - x * exports for i, x in zip(IMPORT, EXPORT, strict=True)]


@pytest.mark.parametrize("heading", ["{s:%H:%M}", "{e:%H:%M}", "{s:%I:%M %p}", "kWh {e:%H:%M}", "HH{n}"])
def test_a_day_may_run_across_the_columns(saved, heading):
    halves = list(readings(30))
    lines = [["Date", *(heading.format(**vars(half)) for half in halves[:48]), "Total"]]
    lines += [[f"{day[0].s:%d/%m/%Y}", *(half.i for half in day), "9.9"] for day in (halves[48:], halves[:48])]
    history = read_history(saved("\n".join(map(",".join, lines))), Options(timezone=ZONE))
    assert history.net_wh(CALENDAR, SLOTS) == IMPORT


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"])
def test_the_encoding_makes_no_difference(saved, encoding):
    rows = [f"{r.s:%d.%m.%Y %H:%M};{r.ic}" for r in readings(60)]
    path = saved("\r\n".join(["Début;Énergie soutirée (kWh)", *rows, "Total;99,9"]), encoding=encoding)
    assert read_history(path).sources == {"import": ["Énergie soutirée (kWh)"]}
    assert read_history(path).import_kwh == sum(IMPORT) / 1000
