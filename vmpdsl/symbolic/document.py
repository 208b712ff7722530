"""A document as a list of blocks, and its text, Markdown and LaTeX."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from vmpdsl.symbolic import typeset
from vmpdsl.symbolic.notation import Math

_WIDTH = 100


@dataclass(frozen=True)
class Heading:
    depth: int
    words: str


@dataclass(frozen=True)
class Words:
    """Our own prose. Anything of the user's stands between backticks, and is set as code."""

    words: str
    subject: Math | None = None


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


def as_text(blocks: Sequence[Block]) -> str:
    lines: list[str] = []
    for block in blocks:
        match block:
            case Heading():
                words = block.words.replace("`", "")
                lines += ["", words, "=-"[block.depth > 1] * min(len(words), _WIDTH)]
            case Words():
                words = (f"{block.subject.text}: " if block.subject else "") + block.words.replace("`", "")
                lines.append(
                    textwrap.fill(
                        words,
                        _WIDTH,
                        initial_indent="    " * bool(block.subject),
                        subsequent_indent="      " * bool(block.subject),
                    )
                )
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
                parts.append((f"${block.subject.latex}$: " if block.subject else "") + block.words)
            case Listing():
                parts.append("\n".join(["```", *block.lines, "```"]))
            case Equation():
                parts.append(f"$$\n{display(block)}\n$$")
    return "\n\n".join(parts) + "\n"


def _prose(words: str) -> str:
    return "".join(typeset.code(part) if n % 2 else part for n, part in enumerate(words.split("`")))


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
                parts.append(rf"\{'sub' * (block.depth - 1)}section*{{{_prose(block.words)}}}")
            case Words():
                parts.append((f"${block.subject.latex}$: " if block.subject else "") + _prose(block.words))
            case Listing():
                parts.append("\\begin{quote}\n" + "\\\\\n".join(map(typeset.code, block.lines)) + "\n\\end{quote}")
            case Equation():
                parts.append(rf"\formula{{{display(block)}}}")
    return "\n\n".join([*parts, "\\end{document}\n"])


FORMATS = {"text": as_text, "markdown": as_markdown, "latex": as_latex}
