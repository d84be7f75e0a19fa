"""Words that hint at what an entry is. A hint alone never removes a count."""

import re

from catfit._data.counts import USUAL_NAMES, is_total

DASHES = ("-", "–", "—", "--")
# In the letter case that programs write, since "Na" is sodium and "Nan" a name.
_MARKER = re.compile(
    r"NA|na|<NA>|#?N/A|[Nn]/a|[Nn]\.[Aa]\.|NaN|nan|NAN|NULL|[Nn]ull|\\N|\.[a-zA-Z_]?|[-–—?]+|#[A-Z/0]+[!?]"
)
_NO_ANSWER = re.compile(
    r"\b(missing|refus\w*|declined?|unknown|inapplicable|inap|iap|nap|dk|n/a|na|skip\w*|invalid|does not apply"
    r"|no (answer|response|data)|(don.?t|do not) know|prefer not|keine angabe|weiß nicht|ne sait pas|no sabe"
    r"|not (applicable|asked|answered|stated|available|ascertained|in universe))\b",
    re.IGNORECASE,
)
_TOTAL = re.compile(
    r"\b((sub|sous|grand)?-?(totals?|totale|totali|totales|totaux|totaal|totalt)|(ins)?gesamt\w*|(zwischen)?summe"
    r"|sum|summa|suma|somme|soma|razem|ogółem|celkem|spolu|skupaj|ukupno|összesen|yhteensä|toplam|итого|всего|σ"
    r"|合計|合计|总计|總計|小計|小计|計|합계)\b|∑",
    re.IGNORECASE,
)
_WHOLE = re.compile(
    r"^n$|\b(all|alle|both|overall|any|combined|pooled|everyone|everybody|whole|entire|base|margin(al)?|tot|ensemble"
    r"|tous|todos|tutti|zusammen)\b",
    re.IGNORECASE,
)


def is_marker(label: str) -> bool:
    """Whether programs write this for a missing value."""
    return bool(_MARKER.fullmatch(label)) or label.lower().strip("()") == "missing"


def is_no_answer(label: str) -> bool:
    return bool(_NO_ANSWER.search(label))


def says_total(label: str) -> bool:
    return is_total(label) or bool(_TOTAL.search(label))


def hints_total(label: str) -> bool:
    """Also words such as "both", which as often name a level."""
    return says_total(label) or bool(_WHOLE.search(label))


def names_counts(name: str) -> bool:
    return name.lower() in (*USUAL_NAMES, "n", "frequency", "counts")
