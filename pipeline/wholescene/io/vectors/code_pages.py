"""Text in a Shapefile that does not name its code page."""

import logging
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import geopandas as gpd

log = logging.getLogger(__name__)

_SCRIPTS = {"cp1256": "ARABIC", "cp1251": "CYRILLIC", "cp1253": "GREEK", "cp1255": "HEBREW"}
_LEAST_FIT, _LEAST_LEAD = 0.8, 0.1
"""The share of words that a code page must spell in one script, and its lead over the next."""
_MOSTLY_FOREIGN = 0.6
"""A share of bytes beyond ASCII. Latin text has a few accents, and other scripts little else."""


def with_true_text(features: gpd.GeoDataFrame, name: str) -> gpd.GeoDataFrame:
    """Decode again what was read as Latin-1 for want of a .cpg file."""
    fields = [field for field in features.columns if features[field].dtype.kind == "O" and field != "geometry"]
    texts = {value for field in fields for value in features[field] if isinstance(value, str)} | set(features.columns)
    try:
        stored = [text.encode("latin-1") for text in texts if not text.isascii()]
    except UnicodeEncodeError:
        return features  # the table's own header named its code page
    if not stored:
        return features
    encoding = _encoding_of(stored, name)

    def decoded(value: object) -> object:
        return value.encode("latin-1").decode(encoding, "replace") if isinstance(value, str) else value

    return features.assign(**{field: features[field].map(decoded) for field in fields}).rename(columns=decoded)


def _encoding_of(texts: Sequence[bytes], name: str) -> str:
    with suppress(UnicodeDecodeError):
        b" ".join(texts).decode()
        return "utf-8"
    words = [word for text in texts for word in text.split() if not word.isascii()]
    # Single accented letters are Western European. Words made of such bytes are another script.
    foreign = sum(byte > 127 for word in words for byte in word) > _MOSTLY_FOREIGN * sum(map(len, words))
    (fit, best), (second, _), *_ = sorted(((_fit(words, page), page) for page in _SCRIPTS), reverse=True)
    settled = fit >= _LEAST_FIT and fit - second >= _LEAST_LEAD
    encoding = best if foreign and settled else "cp1252"
    log.warning(
        "%s has no .cpg file, so its text is read in the code page Windows-%s%s. To change that, put the right "
        "encoding's name in a .cpg file beside it.",
        name,
        encoding[2:],
        ", which looks wrong" if foreign and not settled else "",
    )
    return encoding


def _fit(words: Sequence[bytes], page: str) -> float:
    def is_word(text: str) -> bool:
        own = "".join(letter for letter in text if not letter.isascii() and letter != "\u200c")
        in_script = all(unicodedata.name(letter, "").startswith(_SCRIPTS[page]) for letter in own)
        # Russian bytes are Greek letters too, but a Greek word has one accent.
        accented = page != "cp1253" or unicodedata.normalize("NFD", own).count("\u0301") == 1
        return in_script and accented and own in (own.lower(), own.capitalize())

    return sum(is_word(word.decode(page, "replace")) for word in words) / len(words)
