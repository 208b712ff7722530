"""Highlights specs, wherever Pygments is asked for the language `vmp`."""

from typing import Any, ClassVar

from pygments.lexer import RegexLexer, bygroups, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, Whitespace

from vmpdsl.language.known import FUNCTIONS, IN_DENSITIES

_NAME = r"[^\W\d]\w*"


class VmpLexer(RegexLexer):
    name = "vmpdsl"
    aliases: ClassVar[list[str]] = ["vmp", "vmpdsl"]
    filenames: ClassVar[list[str]] = ["*.vmp"]
    tokens: ClassVar[dict[str, list[Any]]] = {
        "root": [
            (r"#.*", Comment.Single),
            (r"\s+", Whitespace),
            (rf"(density)([ \t]+)({_NAME})", bygroups(Keyword, Whitespace, Name.Class)),
            (r"data(?=[ \t]+[^\W\d])", Keyword),
            (rf"([~∼])(\s*)({_NAME})", bygroups(Operator.Word, Whitespace, Name.Class)),
            (words(sorted({*FUNCTIONS, *IN_DENSITIES}), suffix=r"(?=\s*\()"), Name.Builtin),
            (rf"{_NAME}(?=\s*\()", Name.Function),
            (_NAME, Name),
            (r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", Number),
            (r"%\*%|[-+*/^@=!<>~∼−×]", Operator),
            (r"[()\[\],;:|]", Punctuation),
        ]
    }
