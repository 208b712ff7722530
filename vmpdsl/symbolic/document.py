"""A document as a list of blocks, and its text, Markdown and LaTeX."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from vmpdsl.symbolic import typeset
from vmpdsl.symbolic.notation import Math

_WIDTH = 100


@dataclass(frozen=True)
class Heading:
    depth: int
    words: str


class Words:
    """Our own prose, with each '#' standing for some mathematics. Anything of the user's is between backticks."""

    def __init__(self, words: str, *maths: Math) -> None:
        self.words, self.maths = words, maths

    def spelled(self, prose: Callable[[str], str], code: Callable[[str], str], math: Callable[[Math], str]) -> str:
        maths, parts = iter(self.maths), []
        for n, part in enumerate(self.words.split("`")):
            first, *rest = part.split("#")
            parts += [code(part)] if n % 2 else [prose(first), *(math(next(maths)) + prose(own) for own in rest)]
        return "".join(parts)


class Term(Words):
    """An entry in a list of symbols."""

    def __init__(self, subject: Math, words: str, *maths: Math) -> None:
        super().__init__(f"#: {words}", subject, *maths)


@dataclass(frozen=True)
class Listing:
    lines: Sequence[str]


@dataclass(frozen=True)
class Equation:
    """`left = right`, where several rights are stacked as a vector and several terms are a long sum."""

    left: Math
    right: Sequence[Math]
    is_sum: bool = False


Block = Heading | Words | Listing | Equation


def _filled(words: Words, **indents: Any) -> str:
    """A line is never broken inside a formula."""
    text = words.spelled(str, _unbroken, lambda math: _unbroken(math.text))
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False, **indents).replace("\0", " ")


def _unbroken(text: str) -> str:
    return text.replace(" ", "\0")


def as_text(blocks: Sequence[Block]) -> str:
    lines: list[str] = []
    for block in blocks:
        match block:
            case Heading():
                words = block.words.replace("`", "")
                lines += ["", *[""] * (block.depth == 1), words, "=-"[block.depth > 1] * min(len(words), _WIDTH)]
            case Term():
                lines.append(_filled(block, initial_indent="    ", subsequent_indent="      "))
            case Words():
                lines += ["", _filled(block)]
            case Listing():
                lines += [f"    {line}" for line in block.lines]
            case Equation():
                start, parts = f"    {block.left.text} = ", [part.text for part in block.right]
                if len(parts) > 1 and not block.is_sum:
                    parts = [f"[ {part.ljust(max(map(len, parts)))} ]" for part in parts]
                lines += [start + parts[0], *(" " * len(start) + part for part in parts[1:])]
    return "\n".join(lines).strip() + "\n"


def display(equation: Equation) -> str:
    parts = [part.latex for part in equation.right]
    if len(parts) == 1:
        return f"{equation.left.latex} = {parts[0]}"
    if equation.is_sum:
        return rf"\begin{{aligned}} {equation.left.latex} = {{}} & " + r" \\ & ".join(parts) + r" \end{aligned}"
    return (
        rf"{equation.left.latex} = \begin{{bmatrix}} "
        + r" \\[1.5ex] ".join(rf"\displaystyle {part}" for part in parts)
        + r" \end{bmatrix}"
    )


def as_markdown(blocks: Sequence[Block]) -> str:
    parts = []
    for block in blocks:
        match block:
            case Heading():
                parts.append(f"{'#' * (block.depth + 1)} {block.words}")
            case Words():
                parts.append("- " * isinstance(block, Term) + block.spelled(str, "`{}`".format, _inline))
            case Listing():
                parts.append("\n".join(["```", *block.lines, "```"]))
            case Equation():
                parts.append(f"$$\n{display(block)}\n$$")
    return "\n\n".join(parts) + "\n"


def _inline(math: Math) -> str:
    return f"${math.latex}$"


def _prose(words: Words) -> str:
    return words.spelled(lambda own: own.replace("é", r"\'e"), typeset.code, _inline)


_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath,graphicx}
% A displayed formula, shrunk if it is wider than the page.
\newsavebox{\formulabox}
\newcommand{\formula}[1]{\sbox{\formulabox}{$\displaystyle #1$}%
  \[\ifdim\wd\formulabox>\linewidth\resizebox{\linewidth}{!}{\usebox{\formulabox}}\else\usebox{\formulabox}\fi\]}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.5ex}
\begin{document}
\raggedright"""


def as_latex(blocks: Sequence[Block]) -> str:
    """A whole document, with the standard packages alone."""
    parts = [_PREAMBLE]
    for block in blocks:
        match block:
            case Heading():
                parts.append(rf"\{'sub' * (block.depth - 1)}section*{{{_prose(Words(block.words))}}}")
            case Words():
                parts.append(r"\quad " * isinstance(block, Term) + _prose(block))
            case Listing():
                parts.append("\\begin{quote}\n" + "\\\\\n".join(map(typeset.code, block.lines)) + "\n\\end{quote}")
            case Equation():
                parts.append(rf"\formula{{{display(block)}}}")
    return "\n\n".join([*parts, "\\end{document}\n"])


FORMATS = {"text": as_text, "markdown": as_markdown, "latex": as_latex}
