import contextlib
import io
import random
import zipfile

import openpyxl
import pytest

from peerwatt_files.grid.carbon import read_carbon
from peerwatt_files.members import read_members
from peerwatt_files.meters.history import read_history
from peerwatt_files.options import Options
from peerwatt_files.orders import read_orders
from peerwatt_files.prices.prices import read_prices
from peerwatt_files.weather import read_weather
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.files import MAX_BYTES

ENTITIES = '<!DOCTYPE feed [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><feed>&b;</feed>'
GREEN_BUTTON = """<feed xmlns="http://www.w3.org/2005/Atom"><entry><content><ReadingType><uom>72</uom></ReadingType>
</content></entry><entry><content><IntervalReading xmlns="http://naesb.org/espi"><timePeriod><duration>900</duration>
<start>1718236800</start></timePeriod><value>250</value></IntervalReading></content></entry></feed>"""
SEEDS = [
    GREEN_BUTTON,
    "start,end,kWh,price p/kWh,temp,g/kWh\n"
    + "".join(f"2023-10-29 0{h}:00,2023-10-29 0{h + 1}:00,0.{h},9,5,80\n" for h in (0, 1, 1, 2)),
    "Fecha;Hora;Tipo;kWh\n" + "".join(f"26/03/2023;{h};import;{900 + h},5\n" for h in range(1, 24)),
    "Day," + ",".join(f"{h}:00" for h in range(24)) + "\n13 Jun 2024" + ",0.5" * 24,
    "time,power W,GHI\n" + "".join(f"{1718236800 + 900 * n},{n},4\n" for n in range(5)),
    "100,NEM12\n200,N,E1,1,E1,,S,kWh,360,\n300,20240613,1,2,3,4,V\n400,1,2,N\n900",
    '{"data":[{"start":1718236800,"price":1.5,"unit":"EUR/MWh"},{"start":1718240400,"price":2,"unit":"EUR/MWh"}]}',
    "id,side,kwh,price,name,zone,deposit\n1,buy,5.1,0.13,A,1,20\n2,sell,1,0.1,B,2,5",
]
PIECES = [
    *b'",;:-.\n\t 0 9<[{\xff\x00'.decode("latin-1"),
    "",
    "1e99",
    "99999999999",
    "24:00",
    "\\ud800",
    "2023-03-26 01:30",
]


def packed(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def test_a_zipped_export_reads_as_itself(saved):
    assert read_history(saved(packed({"usage.xml": GREEN_BUTTON}))).import_kwh == 0.25


def test_a_file_over_the_limit_is_refused(saved):
    path = saved("")
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(PeerwattError, match="limit of 100 MB"):
        read_history(path)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: packed({"[Content_Types].xml": bytes(MAX_BYTES + 1)}), "bytes when unpacked"),
        (lambda: packed({"[Content_Types].xml": ENTITIES}), "XML entities"),
        (lambda: ENTITIES, "XML entities"),
        (lambda: "[" * 100_000, "nested too deeply"),
        (lambda: "1\n" * 2_000_001, "2,000,000 rows"),
        (lambda: "1," * 3000, "2,000 columns"),
    ],
)
def test_what_would_swell_in_memory_is_refused(saved, make, cause):
    with pytest.raises(PeerwattError, match=cause):
        read_history(saved(make()))


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "error::DeprecationWarning")
def test_any_bytes_give_a_result_or_a_clear_error(saved):
    book, data, chance, results = openpyxl.Workbook(), io.BytesIO(), random.Random(1), 0
    for line in SEEDS[1].splitlines():
        book.active.append(line.split(","))
    book.save(data)
    for _ in range(1500):
        content = bytearray(chance.choice([*(seed.encode() for seed in SEEDS), data.getvalue(), chance.randbytes(60)]))
        for _ in range(chance.randrange(4)):
            at = chance.randrange(len(content) + 1)
            content[at : at + chance.choice([0, 1, 1, 5, 200])] = chance.choice(PIECES).encode("latin-1")
        path, options = saved(bytes(content)), Options(timezone=chance.choice([None, "Europe/London"]))
        for read in (read_history, read_prices, read_carbon, read_weather, read_orders, read_members):
            with contextlib.suppress(PeerwattError):
                results += bool(read(path, options))
    assert results > 300
