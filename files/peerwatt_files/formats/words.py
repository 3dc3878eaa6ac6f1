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
            start = r"(?<![^\W\d])[^\W\d]*" if word[0] == "*" else r"(?<!\w)"
            patterns.append(
                start + word.strip("*").replace("_", " ?") + (r"[^\W\d]*" if word[-1] == "*" else r"(?!\w)")
            )
        self._pattern = re.compile("|".join(patterns))
        self._holds = lru_cache(maxsize=1024)(lambda text: bool(self._pattern.search(fold(text))))

    def __call__(self, text: str) -> bool:
        """Whether the text, once folded, holds one of the words."""
        return bool(self._holds(text))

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
TOTAL = Words(
    "*total* sum sums summa* *summe sumy gesamt* *totaal som suma razem yhteensa skupaj celkem osszesen i_alt average "
    "mean min max* mittel*"
)
STATUS = Words(
    "*status* *qualit* calidad kwaliteit kvalit* laatu estado etat stato stav valid* method* metodo* flag* note* "
    "comment* estimat* ersatz* bemerk* real nature gemessen_est messwertart"
)
# A metering point outlasts its meters and its customers, so its id is the best of the three.
METERING_POINT = Words(
    "*lclid mprn mpan nmi ean cups pod prm pdl cpe esiid icp ppe gsrn eic zp *za?e?hlpunkt* messlokation* malo melo "
    "marktlokation* messpunkt* meter(ing)?_point* usage_point* service_point* ma+lepunkt* mittauspiste* kayttopaik* "
    "anlaggningsid merilno_mesto punto_de_suministro"
)
SERIAL = Words("serial* za?e?hler(nummer|_nr)? (meter|device)_(number|no|id|name) ^meter$ meternummer contador")
ACCOUNT = Words("id customer* account* household* home *nummer nr contract* *konto anlage")
NAME = Words("*name naam nom supplier* lieferant* company tarif* plan product* address *adres* site file*")
LABEL = Words("entity* statistic* register* *type typ tipo channel kanal categor* direction *richtung obis* rodzaj")
UNIT = Words("units? uom *einheit eenheid unite unidade? unita *enhe[dt] yksikko* jednost?ka jednotka enota")

EXPORT = Words(
    "export* *einspeis* eingespeist* inje[ckt]* *terug* feed_in fed return* received reverse to_grid sold sell* "
    "outgoing vertid* excedent* immess* immission* *lieferung abgabe odda* dodavk* visszatap* betapl* inmat* eksport* "
    "myynti surplus *uberschuss* overskud* as_kwh 2_(8|29)_[0-9] 売電* grid_out"
)
IMPORT = Words(
    "import* *bezug bezugs(menge|energie|wert|za?e?hler)* bezogen* afname (?!terug)[a-z]*levering geleverd offtake "
    "delivered from_grid bought buy* purchas* soutir* preliev* prelev* pob[oi]* pobra* odber* prejet* prevzem* odjem "
    "vetelez* uttag* osto forward ae_kwh 1_(8|29)_[0-9] 買電* grid_in"
)
GENERATION = Words(
    "generat(ed|ion|ing|e|or)? generad* generac* produc(ed|tion|tie|cion|ao|ida|ido|tia) produ[kz]* *erzeug* *opwek* "
    "opgewekt* solar pv yield ertrag* (pv|solar|gesamt|tages|energie)ertrag tuotanto vyroba "
    "tootmine proizvod* termeles gamyba gg 発電*"
)
LOAD = Words(
    "consum* conso consomm* *verbrauch* *verbruik* *usage used use load *forbru* kulutus spotreba zuzycie fogyaszt* "
    "poraba tarbimine gc cl *使用量*"
)
VALUE = Words(
    "values? wert* messwert* valeur valor valore waarde volume* *menge maengde quantity maara wartosc hodnota"
)
ENERGY = Words("energ* consum* consomm* *verbrauch* *verbruik* usage *forbru* kulutus spotreba zuzycie")
POWER = Words("power *leistung puissance potencia potenza vermogen moc effekt teho vykon teljesitmeny demand")
COUNTER = Words("cumul* kumul* acumul* *stand *stande *standen index counter lifetime odometer today 1_8_[0-9] "
                "2_8_[0-9] reading* register* total* state sum lectura lettura leitura*")  # fmt: skip
# Quantities beside the energy through the meter, and the shares of it that an energy community reports.
OTHER = Words(
    r"rea[ck]ti* reattiv* blind* biern* jalov* indu[ck]t* capaci* kapazit* k?varh? k?vah? [3-8]_(8|29)_[0-9] cost* "
    r"*kosten* cout* price* *preis* *prijs* pris* prix precio charge[sd]? charging discharg* importe revenue* "
    r"earning* income credit limit \$ € £ % eur gbp usd voltage spannung volts? amps? ampere* current frequency hz "
    "temp* co2* carbon gas water m3 therms? batter* akku* factor postcode eigen* self_consum* self_use autoconsum* "
    "(pv|solar)_to_(home|house|load) direktverbrauch direkt_verbraucht direct(ly)?_consum* consumed_directly "
    "restnetz* anteil gemeinschaftsuberschuss max* min minimum"
)
_TARIFF = (
    "[tf][0-9] ht nt hp hc tarif* rate day night dag nacht tag peak off_?peak shoulder high low hoog laag normaal "
    "normal dal piek heures pleines? creuses? punta llano valle vazio ponta cheias? hochtarif niedertarif controlled "
    "general gc cl"
)
TARIFF = Words(_TARIFF)
# What tells apart the parts of one flow: tariff registers, a controlled load, phases, and an inverter's paths.
PART = Words(f"{_TARIFF} [0-9] [lpe][0-9] [abc] phase fase off on grid_to_[a-z]+ [a-z]+_to_grid")
