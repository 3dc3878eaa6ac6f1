"""What a file's name says: whose it is, and which way its energy flows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from peerwatt_files.formats import words
from peerwatt_files.formats.document import is_data_file
from peerwatt_files.formats.words import Words, fold

# Beside the words of headings, those that people and portals use only in the names of files.
_OUTWARD = [
    words.EXPORT,
    words.GENERATION,
    Words(
        "out exp feed *feed_in* fit zonne* *panelen panels? fotovolt* photovolt* solaire solcell* sol fv pve oze "
        "*ueberschuss* vente venta venda vendita salg ylijaama proizvodnja oddaja termeles a_minus 上网* 发电* "
        "отдача генерация"
    ),
]
_INWARD = [
    words.IMPORT,
    words.LOAD,
    Words("in imp cons demand achat compra acquisto kop kob potrosnja odjem a_plus 用电* 用電* потребление"),
]
_SURNAMES = Words("sell[ea]* buy[ecs]*")  # They begin like a word for a flow.
_FILLER = Words(
    "grid net netz* rete red reseau strom stroom electric* elektri* energ* meter za?e?hler* compteur contador kwh "
    "data daten readings lastgang lastprofil *werte courbe curva download* gesamt voll anlage de di da van von bis to "
    "from"
)
_MONTH = Words(
    "jan janu* janner janv* feb febr* fevr* mar march mae?rz mars maart marzo apr aprile? avril abril may mai mei mayo "
    "maggio jun jun[ie]o? juin giugno jul jul[iy]o? juillet luglio aug august* aout agosto sep sept septemb* "
    "septiembre settembre o[ck]t o[ck]tob* octubre ottobre nov novemb* noviembre de[cz] de[cz]emb* dici?embre enero "
    "gennaio febbraio"
)

_ALONE = r"(?<![^\W_])(?:{})(?![^\W_])"  # An underscore ends a word too.
_DATE = re.compile(
    r"(?<!\d)(\d\d?[-._]\d\d?[-._](19|20)\d\d|(19|20)\d\d([-._ T]?[0-5]\d){0,5})(?!\d)|" + _ALONE.format("Q[1-4]")
)
_COPY = re.compile(r"\(\d\d?\)|" + _ALONE.format("(copy|kopie|copie|copia)( (of|von|van|de|di))?"), re.IGNORECASE)
_LONG_NUMBER = re.compile(r"[A-Za-z]{0,2}\d{8}[0-9A-Z]*")
# One of several meters or registers of a home, which add up.
_PART = re.compile(
    _ALONE.format("(phase|fase)[-_ ]?L?[abc123]|L[123]|HT|NT|heat[-_ ]?pump|w(ä|ae?)rmepumpe|warmtepomp|wallbox"),
    re.IGNORECASE,
)
# Where a name runs on into its flow with nothing between, as in "meierbezug".
_RUN_ON = re.compile(r"(?<=[^\W\d_]{3})(?=bezug|verbrauch|einspeisung|consumption|import|export|feedin|verbruik)")
# A run of digits, or of letters of one script up to the next capital.
_WORD = re.compile(r"\d+|[A-Z]+(?![^\W\d_A-Z])|[A-Z]?[^\W\d_A-Z\u3040-\u9fff]+|[\u3040-\u9fff]+")
_SEPARATORS = " -_.,()[]+/"


@dataclass(frozen=True)
class FileName:
    """A meter's name, which is its file's path within the folder, and keys for finding the others of its home."""

    text: str

    @cached_property
    def says_outward(self) -> bool:
        """Whether it speaks of feed-in or of solar. "Export" may also mean no more than a download."""
        return any(vocabulary(_SURNAMES.removed_from(self._stem)) for vocabulary in _OUTWARD)

    @cached_property
    def part(self) -> str:
        """The phase, tariff or appliance that it is named for, if any."""
        found = _PART.search(self.text)
        return fold(found[0]) if found else ""

    @cached_property
    def home(self) -> str:
        """What to call the home, in the name's own spelling: "Müller" for "Müller_Bezug_2025". It may be empty."""
        left = _without_flows(_COPY.sub(" ", _DATE.sub(" ", self._stem)))
        return re.sub(r"[-_./ ]{2,}", " ", left).strip(_SEPARATORS)

    @cached_property
    def label(self) -> str:
        """Its `home` if it speaks of a flow, as a file's name does. Any other name is left as it is."""
        return self.home if self.key_without_dates and _flow_spans(self._stem) else self.text

    def home_shared_with(self, others: Sequence["FileName"]) -> str:
        """As much of its `home` as all the others begin with too: "Elm 3" for "Elm 3 May" and "Elm 3 June"."""
        ends = [word.end() for word in re.finditer(r"[^-_./ ]+", self.home)]
        for start in (self.home[:end] for end in reversed(ends)):
            if all(f"{_key(other.home)} ".startswith(f"{_key(start)} ") for other in others):
                return start
        return self.home

    @cached_property
    def key_without_last_flow(self) -> str:
        """The name less its last word for a flow. It tells apart households with names such as Sol."""
        return _key(_cut(self._stem, _flow_spans(self._stem)[-1:]))

    @cached_property
    def key_without_flows(self) -> str:
        """The name less every word for a flow."""
        return _key(_without_flows(self._stem))

    @cached_property
    def key_without_dates(self) -> str:
        """The same, also less dates, the marks of a second download, and words such as "meter"."""
        return _key(_FILLER.removed_from(self.home))

    @cached_property
    def key_without_ids(self) -> str:
        """The same, also less long numbers: a home's feed-in often has a metering point of its own."""
        return _key(_FILLER.removed_from(_LONG_NUMBER.sub(" ", self.home)))

    @cached_property
    def key_without_month(self) -> str:
        """The key without dates, less the name of a month, or else its last number."""
        key, without_name = self.key_without_dates, _key(_MONTH.removed_from(_FILLER.removed_from(self.home)))
        return without_name if without_name != key else re.sub(r"\d+(?=\D*$)", "", key).strip()

    @cached_property
    def key_without_folder(self) -> str:
        """The key without dates of the file's own name."""
        return FileName(self.text.rpartition("/")[2]).key_without_dates

    @cached_property
    def key_of_folder(self) -> str:
        """The key without dates of its folder's name."""
        return FileName(self.text.rpartition("/")[0]).key_without_dates

    @cached_property
    def _stem(self) -> str:
        """Two files that differ only in their ending keep it in their names."""
        stem = self.text.rpartition(".")[0] if is_data_file(self.text) else self.text
        return _RUN_ON.sub(" ", _PART.sub(" ", stem))


def _flow_spans(text: str) -> list[tuple[int, int]]:
    """Where the words for flows stand. Some are made of several, as "feed-in" and "1.8.0" are."""
    found = list(_WORD.finditer(text))
    vocabularies = [*_OUTWARD, *_INWARD]
    spans, i = [], 0
    while i < len(found):
        length = int(any(vocabulary(found[i][0]) for vocabulary in vocabularies) and not _SURNAMES(found[i][0]))
        for longer in (2, 3):
            phrase = text[found[i].start() : found[i + longer - 1].end()] if i + longer <= len(found) else None
            if (
                phrase
                and not _SURNAMES(phrase)
                and not all(vocabulary.removed_from(phrase) for vocabulary in vocabularies)
            ):
                length = longer
        if length:
            spans.append((found[i].start(), found[i + length - 1].end()))
        i += length or 1
    return spans


def _without_flows(text: str) -> str:
    return _cut(text, _flow_spans(text))


def _cut(text: str, spans: list[tuple[int, int]]) -> str:
    for start, end in reversed(spans):
        text = f"{text[:start]} {text[end:]}"
    return text


def _key(text: str) -> str:
    """The same for "Müller_01" and "mueller 1"."""
    parts = re.findall(r"\d+|[^\W\d]+", fold(text))
    return re.sub("(?<=[aou])e", "", " ".join(part.lstrip("0") or "0" for part in parts))
