"""Users' names and text, made safe for LaTeX."""

import unicodedata

_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi"
    " omega"
)
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = {name: f"\\{name}" for name in f"{_LOWER} {_UPPER}".split()} | {"eps": r"\epsilon", "vartheta": r"\vartheta"}


def _greek(character: str) -> str | None:
    words = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if words[:1] == ["GREEK"] and len(words) == 4:
        return _GREEK.get(words[3].title() if words[1] == "CAPITAL" else words[3].lower())
    return None


def _character(character: str) -> str:
    if character.isascii() and (character.isalnum() or character in " ()[]=+-*/,;:.@|"):
        return character
    if character.isascii() and character.isprintable():
        return f"\\symbol{{{ord(character)}}}"
    return f"\\ensuremath{{{greek}}}" if (greek := _greek(character)) else f"[U+{ord(character):04X}]"


def code(text: str) -> str:
    """In typewriter type, with nothing that LaTeX would obey."""
    return f"\\texttt{{{''.join(map(_character, text))}}}"


def _word(word: str, font: str) -> str:
    stem = word.rstrip("0123456789")
    if stem in _GREEK:
        return f"{_GREEK[stem]} {word[len(stem) :]}".strip()
    letters = "".join(c if c.isascii() else "{" + (_greek(c) or f"[U{ord(c):04X}]") + "}" for c in word)
    return letters if len(word) == 1 else f"\\{font}{{{letters}}}"


def comparison(operator: str) -> str:
    return {"==": "=", "!=": r"\neq", "<=": r"\leq", ">=": r"\geq"}.get(operator, operator)


def head(variable: str) -> str:
    """What stands before a name's subscripts, by which two names may look alike."""
    return _word(variable.split("_")[0].rstrip("0123456789"), "mathit").strip("{}")


def name(variable: str, *indices: str, bold: bool = False) -> str:
    """`sigsq_eps` with the index j becomes σ² with the subscript ε, j."""
    first, *rest = words = variable.split("_")
    if "" in words:  # its underscores do not all stand between words
        shown, rest = "\\_".join(_word(word, "mathit") if word else "" for word in words), []
    else:
        stem = first.rstrip("0123456789")
        if stem != first and (len(stem) == 1 or stem in _GREEK):
            first, rest = stem, [first[len(stem) :], *rest]
        shown = r"\sigma^2" if first == "sigsq" else _word(first, "mathit")
    shown = rf"\boldsymbol{{{shown}}}" if bold and first != "sigsq" else shown
    below = ",".join([*(_word(word, "mathrm") for word in rest), *filter(None, indices)])
    return f"{shown}_{{{below}}}" if below else shown
