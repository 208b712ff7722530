"""A document's blocks as HTML, with its mathematics in MathML, which a browser shows with no script or download."""

from __future__ import annotations

import re
from collections.abc import Iterable
from html import escape

from latex2mathml.converter import convert

from vmpdsl.symbolic.document import Block, Equation, Heading, Listing, Term, Words
from vmpdsl.symbolic.notation import Math


def converted(latex: str) -> str:
    """What goes inside <math>. A lone upright letter is given as text, or a browser would slant it."""
    whole = convert(re.sub(r"\\mathrm\{(\w)\}", r"\\text{\1}", latex).replace(r"\log ", r"\log\, "))
    return whole[whole.index(">") + 1 : whole.rindex("</math>")].replace("<mi>&#x0007E;</mi>", "<mo>&#x223C;</mo>")


def inline(math: Math) -> str:
    return f"<math>{converted(math.latex)}</math>"


def _prose(words: Words) -> str:
    return words.spelled(escape, lambda own: f"<code>{escape(own)}</code>", inline)


def _equation(equation: Equation) -> str:
    left, parts = f"{converted(equation.left.latex)}<mo>=</mo>", [converted(own.latex) for own in equation.right]
    if len(parts) > 1 and not equation.is_sum:
        rows = "".join(f'<mtr><mtd><mstyle displaystyle="true">{own}</mstyle></mtd></mtr>' for own in parts)
        parts = [f'<mrow class="vector"><mtable>{rows}</mtable></mrow>']
    lines = (f'<math displaystyle="true">{own}</math>' for own in parts)
    return f'<div class="equation"><math displaystyle="true">{left}</math><div>{"<br>".join(lines)}</div></div>'


def as_html(blocks: Iterable[Block]) -> str:
    parts = []
    for block in blocks:
        match block:
            case Heading():
                parts.append(f"<h{block.depth + 1}>{_prose(Words(block.words))}</h{block.depth + 1}>")
            case Words():
                parts.append(
                    f'<p class="term">{_prose(block)}</p>' if isinstance(block, Term) else f"<p>{_prose(block)}</p>"
                )
            case Listing():
                parts.append("<pre>" + "\n".join(map(escape, block.lines)) + "</pre>")
            case Equation():
                parts.append(_equation(block))
    return "\n".join(parts)
