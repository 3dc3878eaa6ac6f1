"""What the words in headings mean, in the languages of the utilities. Patterns match folded text."""

import re
import unicodedata
from functools import lru_cache

# Kept whole, since the k of "k Wh" taken for a word of its own would be a thousandfold mistake.
_UNIT = re.compile(r"(?i:(?<![^\W_])[km][ _]?w(?:[ _]?h)?(?![^\W_]))|[kKM]W[hH]?|k[vV][aA][rR]?h?")
_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l", "đ": "d"})


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """Lower-case words without accents or punctuation, so that `validFrom` and `VALID_FROM` are the same."""
    text = _UNIT.sub(lambda unit: " " + re.sub("[ _]", "", unit[0].lower()), text[:1000])
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    text = unicodedata.normalize("NFKD", text.casefold().translate(_LETTERS))
    return " ".join(re.findall(r"[^\W_]+|[$€£%¢]", "".join(c for c in text if not unicodedata.combining(c))))


class Words:
    """A test for whether a text holds any of some words.

    A word matches whole. A star stands for any letters, and an underscore for a space or none.
    """

    def __init__(self, words: str) -> None:
        patterns = []
        for word in words.split():
            start, end = "" if word[0] == "*" else r"(?<!\w)", "" if word[-1] == "*" else r"(?!\w)"
            patterns.append(start + word.strip("*").replace("_", " ?") + end)
        self._pattern = re.compile("|".join(patterns))

    def __call__(self, text: str) -> bool:
        """Whether the text, once folded, holds one of the words."""
        return bool(self._pattern.search(fold(text)))

    def removed_from(self, text: str) -> str:
        """The folded text without these words."""
        return " ".join(self._pattern.sub(" ", fold(text)).split())


START = Words(
    "start* *start from begin* *beginn von ab van vanaf debut desde inici* inizio dalle fra fran od alk* kezd*"
)
END = Words("end ends ending ended end(time|date|e)* *ende to until till bis tot eind* fin final fine fim hasta alle "
            "til slut* do lopp* paatty* konec")  # fmt: skip
# A reading that is stamped with the time at which it was taken covers the time before.
TAKEN = Words("messzeitpunkt ablesezeit* horodat* read_(date|time|at)")
TIME = Words(
    "*time* date* *datum* *zeit* *tijd* tid* hora* heure* ora ore hour* hr he uur stunde* godz* unix* epoch* ts "
    "mtu horodat* period* interval* fecha data day dato slot* sp hh tunti aika cas czas timme klock* quart*"
)
YEAR = Words("year yr jahr annee an+o jaar ar rok")
MONTH = Words("month mo monat mois mese? maand ma+ned manad")
DAY = Words("day dy tag jour dia giorno dag")
MINUTE = Words("minut[eo]s? min")
TOTAL = Words("*total* sum* *summe gesamt* totaal som suma razem yhteensa average mean min max* mittel*")
STATUS = Words("*status* *qualit* calidad kwaliteit kvalit* estado etat stato valid* method* metodo* flag* note* "
               "comment* estimat* ersatz* bemerk* real")  # fmt: skip
METER = Words(
    "id *lclid mprn mpan nmi ean cups pod prm pdl cpe esiid icp ppe customer* account* household* home serial* "
    "za?e?hlpunkt* za?e?hlernummer messlokation metering_point* (meter|device)_(number|no) ^meter$ ma+lepunkt* contador"
)
LABEL = Words("entity* statistic* register* *type typ tipo channel kanal categor* direction richtung obis* rodzaj")
UNIT = Words("units? uom *einheit eenheid unite unidade? unita enhe[dt] yksikko jednost?ka jednotka")

EXPORT = Words(
    "export* *einspeis* eingespeist* inje[ckt]* *terug* feed_in fed return* received reverse to_grid sold sell* "
    "outgoing vertid* excedent* immess* immission* *lieferung abgabe odda* dodavk* visszatap* inmat* eksport* myynti "
    "surplus *uberschuss* as_kwh 2_(8|29)_[0-9] 売電* grid_out"
)
# From the home's side or from the grid's, these words mean opposite things.
EITHER_WAY = Words("feed_in lieferung abgabe dodavk* received")
GENERATION = Words(
    "generat* generad* generac* produ[ckzt]* *erzeug* *opwek* opgewekt* solar pv yield *ertrag* "
    "tuotanto vyroba gg 発電*"
)
IMPORT = Words(
    "import* *bezug* bezogen* afname *levering geleverd offtake delivered from_grid bought buy* purchas* soutir* "
    "preliev* prelev* pob[oi]* pobra* odber* vetelez* uttag* osto forward ae_kwh 1_(8|29)_[0-9] 買電* grid_in"
)
LOAD = Words(
    "consum* conso consomm* *verbrauch* *verbruik* *usage used use load *forbru* kulutus spotreba zuzycie fogyaszt* "
    "poraba tarbimine gc cl *使用量*"
)
NET = Words("net netto saldo")
ENERGY = Words("energ* consum* consomm* *verbrauch* *verbruik* usage *forbru* kulutus spotreba zuzycie")
COUNTER = Words("cumul* kumul* acumul* *stand *stande *standen index counter lifetime odometer today 1_8_[0-9] "
                "2_8_[0-9] reading* register* total* state sum lectura lettura leitura*")  # fmt: skip
# Quantities beside the energy through the meter, and the shares of it that an energy community reports.
OTHER = Words(
    r"rea[ck]ti* reattiv* blind* biern* indu[ck]t* capaci* kapazit* k?varh? k?vah? cost* *kosten* cout* price* *preis* "
    r"*prijs* pris* prix precio charge[sd]? charging discharg* importe \$ € £ % eur gbp usd voltage spannung volts? "
    "amps? ampere* current frequency hz temp* co2* carbon gas water m3 therms? batter* akku* factor postcode "
    "eigen* self_consum* autoconsum* direktverbrauch restnetz* anteil gemeinschaftsuberschuss max* min minimum"
)
# What tells apart the parts of one flow: phases, tariff registers and a controlled load.
PART = Words(
    "[0-9] [ltpfe][0-9] [abc] ht nt hp hc phase fase tarif* rate day night dag nacht tag peak off_?peak off on "
    "shoulder high low hoog laag normaal normal dal piek heures pleines? creuses? punta llano valle "
    "vazio ponta cheias? hochtarif niedertarif controlled general gc cl"
)
