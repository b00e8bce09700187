"""Printing to a stream that is not UTF-8, as a redirected one on Windows or an old cluster is."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "pfp-spell"
_SPELLINGS = {
    **dict.fromkeys("−–—⁻", "-"),
    **dict.fromkeys("…⋯", "..."),
    "§": "section ",
    "×": "x",
    "·": "*",
    "±": "+/-",
    "≈": "~",
    "≤": "<=",
    "≥": ">=",
    "→": "->",
    "′": "'",
    "½": "1/2",
    "¼": "1/4",
    "‖": "||",
    "√": "sqrt ",
    "∞": "inf",
    "∂": "d",
    "∇": "grad ",
    "∫": "integral ",
    "λ": "lambda",  # Unicode's name for it is "lamda"
}


def _spelled(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER "):
        return name.split()[-1].lower()
    if name.startswith("GREEK CAPITAL LETTER "):
        return name.split()[-1].capitalize()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    if not plain:
        return character.encode("ascii", "backslashreplace").decode()
    is_superscript = unicodedata.decomposition(character).startswith("<super>")
    return f"^{plain}" if is_superscript else plain


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text, position = error.object, error.start
    spelled = _spelled(text[position])
    is_word = len(spelled) > 1 and spelled.isalpha()
    if is_word and text[position + 1 : position + 2].isalpha():  # "cos omega t"
        spelled += " "
    return spelled, position + 1


def spell_out_symbols() -> None:
    """Have stdout and stderr write in ASCII any character that their encoding lacks."""
    codecs.register_error(_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)
