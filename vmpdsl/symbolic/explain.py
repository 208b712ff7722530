"""The appendix that a model's compiler could write: its factorization, messages, bound and schedule."""

from __future__ import annotations

from collections.abc import Iterator

import sympy as sp

from vmpdsl.compiler.driver import Stages
from vmpdsl.compiler.lengths import remainder_defaults, with_every_remainder
from vmpdsl.compiler.schedule import Node, Schedule
from vmpdsl.families.base import GAUSSIAN, PROCESS
from vmpdsl.fragments.base import Method
from vmpdsl.symbolic import typeset
from vmpdsl.symbolic.derivation import sheets_of
from vmpdsl.symbolic.document import Block, Equation, Heading, Listing, Words
from vmpdsl.symbolic.expectations import expectations_of
from vmpdsl.symbolic.matrices import is_matrix
from vmpdsl.symbolic.notation import ROW, Math, joined
from vmpdsl.symbolic.sheet import EACH, Sheet

_PREDICTOR_PARTS = ("design", "coefficient matrix", "weights vector")
_PROCESSES = (
    "A process with coefficients e adds B e to a cell's predictor C c, where B is its B-splines there. Its q is the"
    " exact conditional given c: with the rows' precisions W, their linear terms h and its prior precision Q, that has"
    " the precision `H = B'WB + Q` and the mean `inv(H) B'(h - W C c)`. So in the messages to the scores and the"
    " coefficients, W becomes `W - W B inv(H) B'W`, and h becomes `h - W B inv(H) B'h`. The predictor's moments, and so"
    " the residuals, include the process."
)
_NOTES = {
    Method.AUGMENTED: (
        "This factor is conjugate given an auxiliary variable for each row, which is kept at its optimum."
    ),
    Method.BOUNDED: (
        "This factor is replaced by a lower bound that is quadratic in the predictor, kept at its tightest."
    ),
    Method.QUADRATURE: (
        "This factor is not conjugate. Expectations over the predictor take it as Gaussian, with the mean m and"
        " variance v below, so the bound is approximate. A step that would lower the bound is damped."
    ),
}


def explanation(stages: Stages) -> list[Block]:
    schedule = stages.schedule
    sheets = [sheets_of(schedule, binding) for binding in stages.proof.bindings]
    blocks = [*_model(stages), *_factors(schedule, sheets), *_expectations(schedule), *_bound(sheets)]
    return [*blocks, *_sweep(schedule), *_remainders(stages)]


def _remainders(stages: Stages) -> Iterator[Block]:
    """The factors that the data may add, numbered on from the others."""
    if not (defaults := remainder_defaults(stages)):
        return
    yield Heading(1, "Where the data show a remainder")
    yield Listing(defaults)
    yield Words(_PROCESSES)
    whole = with_every_remainder(stages).schedule
    added = [
        own
        for name, own in whole.priors.items()
        if own.fragment.family is PROCESS and name not in stages.schedule.priors
    ]
    for n, binding in enumerate(added, len(stages.schedule.bindings) + 1):
        yield Heading(2, f"Factor {n}: `{binding.statement}`")
        yield from (block for sheet in sheets_of(whole, binding) for block in _messages(n, sheet))


def _model(stages: Stages) -> Iterator[Block]:
    yield Heading(1, "The model, desugared")
    yield Listing(str(stages.desugared).splitlines())
    if stages.completed.defaults:
        yield Words("The spec left these to their defaults:")
        yield Listing([str(default) for default in stages.completed.defaults])
    yield Heading(1, "The mean-field factorization")
    yield factorization(stages.schedule)
    for node in stages.schedule.nodes:
        yield Words(f"{node.family}.", _q(stages.schedule, node))


def _factors(schedule: Schedule, sheets: list[list[Sheet]]) -> Iterator[Block]:
    yield Heading(1, "Messages")
    yield Words(
        "Each message is given by its natural parameters, which multiply its sufficient statistics. A sum runs over"
        " the items that use the recipient, and r counts rows of data. Expectations are under q."
    )
    for n, (binding, own) in enumerate(zip(schedule.proof.bindings, sheets, strict=True), 1):
        yield Heading(2, f"Factor {n}: `{binding.statement}`")
        if note := _NOTES.get(binding.fragment.method):
            yield Words(note)
        if schedule.processes(binding):
            yield Words(_PROCESSES)
        blocks = [block for sheet in own for block in _messages(n, sheet)]
        yield from blocks or [Words("This fragment gives no log density to derive formulas from.")]


def _expectations(schedule: Schedule) -> Iterator[Block]:
    yield Heading(1, "Expectations")
    yield Words("The natural parameters of a node's q are the sum of its messages.")
    kinds = [
        (node.family, schedule.spec.variables[node.name].length if is_matrix(schedule, node.name) else 0)
        for node in schedule.nodes
        if node.family is not PROCESS
    ]
    for family, dimension in dict.fromkeys(kinds):
        table = expectations_of(family, dimension)
        yield Words(f"{table.title}:")
        for symbol, value in table.lines:
            yield Equation(table.notation(symbol), [table.notation(value)])


def _bound(sheets: list[list[Sheet]]) -> Iterator[Block]:
    yield Heading(1, "The bound")
    yield Words("The evidence lower bound is the sum of every node's entropy and of these terms, constants included.")
    for n, own in enumerate(sheets, 1):
        if terms := [term for sheet in own for term in _bound_terms(sheet)]:
            lines = [terms[0], *(term if term.text.startswith("-") else term.within("+ #") for term in terms[1:])]
            yield Equation(Math(f"E[log p{n}]", rf"\mathrm{{E}}(\log p_{{{n}}})"), lines, is_sum=True)


def _sweep(schedule: Schedule) -> Iterator[Block]:
    yield Heading(1, "The schedule")
    yield Words("One sweep updates the nodes in this order, each from fresh messages:")
    steps = []
    for n, node in enumerate(schedule.nodes, 1):
        factors = ", ".join(str(place + 1) for place in node.factors)
        steps.append(f"{n}. {schedule.label(node)} from factor{'s' * (len(node.factors) > 1)} {factors}")
    yield Listing(steps)
    yield Words(
        "Unless the sweeps are plain, each variance is solved together with its auxiliary, and the next sweep"
        " starts from an expanded and extrapolated q, which is kept only if the bound rises."
    )


def _q(schedule: Schedule, node: Node) -> Math:
    variables = [schedule.spec.variables[name] for name in node.variables]
    names = [Math(f"{v.name}_{v.plates}" if v.plates else v.name, typeset.name(v.name, v.plates)) for v in variables]
    if node.family is not GAUSSIAN and len(variables[0].shape) == 1:
        names = [Math(f"{names[0].text}[{EACH}]", typeset.name(variables[0].name, variables[0].plates, EACH))]
    if node.family is PROCESS:
        return joined(names).within("q(# | c)", r"q(# \mid \mathbf{c})")
    return joined(names).within("q(#)")


def factorization(schedule: Schedule) -> Equation:
    factors = []
    for node in schedule.nodes:
        first = schedule.spec.variables[node.variables[0]]
        if node.family is GAUSSIAN:
            indices = first.plates if node.is_scores else ""
        else:
            indices = first.plates + EACH * (len(first.shape) == 1)
        q = _q(schedule, node)
        factors.append(q.within(f"prod_{indices} #", rf"\prod_{{{','.join(indices)}}} #") if indices else q)
    lines = [joined(factors[n : n + 4], " ", r"\; ") for n in range(0, len(factors), 4)]
    return Equation(Math("q", "q"), lines, is_sum=True)


def _messages(number: int, sheet: Sheet) -> Iterator[Block]:
    notation = sheet.notation
    parts = [d for d in sheet.definitions if notation.entries[d.symbol].meaning[0] in _PREDICTOR_PARTS]
    if parts:
        cell = f"the rows that share {' and '.join(sheet.plates)}" if sheet.plates else "all the rows"
        yield Words(f"A cell is {cell}. Its predictor is the product of the three symbols that follow.")
        for definition in parts:
            yield Words(f"{definition.value}.", notation(definition.symbol))
    if len(sheet.elements) > 1:
        yield Words(f"For {EACH} from 1 to {len(sheet.elements)}:")
    for message in sheet.messages:
        summed = "".join(index for index in message.items if index not in message.kept)
        left = message.recipient.within(f"eta(p{number} -> #)", rf"\boldsymbol{{\eta}}_{{p_{{{number}}} \to #}}")
        yield Equation(left, [notation.summed(entry.coefficient, summed) for entry in message.entries])
        yield Words(
            "the statistics that these multiply.",
            joined([entry.statistic for entry in message.entries]).within("(#)", r"\left(#\right)"),
        )
    for definition in (d for d in sheet.definitions if d not in parts):
        if isinstance(definition.value, str):
            yield Words(f"{definition.value}.", notation(definition.symbol))
        else:
            yield Equation(notation(definition.symbol), [notation(definition.value)])


def _bound_terms(sheet: Sheet) -> list[Math]:
    assert sheet.elbo is not None
    total, items = sheet.elbo
    terms = sp.Add.make_args(total)
    lines = [sp.Add(*terms[n : n + 3]) for n in range(0, len(terms), 3)]
    return [sheet.notation.summed(line, ROW if ROW in items else items) for line in lines]
