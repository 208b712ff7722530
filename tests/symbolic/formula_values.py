"""Evaluates the formulas that `explain` prints, item by item, from q's means and covariances alone."""

from functools import reduce

import numpy as np
import sympy as sp
from scipy import linalg, special

from vmpdsl.families.banded import Banded
from vmpdsl.language.known import ONE
from vmpdsl.symbolic.derivation import sheets_of
from vmpdsl.symbolic.letters import EACH

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
FUNCTIONS = {
    "transposed": np.transpose,
    "inverse": np.linalg.inv,
    "vec": np.ravel,
    "kron": np.kron,
    "blockdiag": linalg.block_diag,
    "trace": np.trace,
    "dot": np.dot,
    "logdet": lambda matrix: np.linalg.slogdet(matrix)[1],
    "logistic": special.expit,
    "softplus": lambda x: np.logaddexp(0, x),
    "loggamma": special.gammaln,
    "polygamma": lambda order, x: special.digamma(x),
    "log": np.log,
    "Abs": np.abs,
    "Phi": special.ndtr,
    "log_Phi": special.log_ndtr,
    **{f"is_{name}": getattr(np, name) for name in ("equal", "less", "less_equal", "greater", "greater_equal")},
    "exp": np.exp,
}


def times(left, right):
    """In a product of two vectors, the second is a transposed one."""
    return np.outer(left, right) if np.ndim(left) == np.ndim(right) == 1 else left @ right


def evaluate(expr, look_up, average=None):
    expr = sp.S.One * expr
    if expr.is_number:
        return float(expr)
    if expr.is_Symbol:
        return look_up(expr)
    if type(expr).__name__ == "average":
        return average(expr.args[0])
    values = [evaluate(part, look_up, average) for part in expr.args]
    if expr.is_Mul:
        scalars, matrices = (
            [v for v, a in zip(values, expr.args, strict=True) if a.is_commutative == c] for c in (True, False)
        )
        return reduce(np.multiply, scalars, reduce(times, matrices) if matrices else 1.0)
    return (
        sum(values)
        if expr.is_Add
        else values[0] ** values[1]
        if expr.is_Pow
        else FUNCTIONS[type(expr).__name__](*values)
    )


def items_of(graph, sheet, indices):
    """Each item as its rows and its step along a vector."""
    if "r" in indices:
        return [([row], 0) for row in range(graph.data.size)]
    groups = graph.rows.crossing(tuple(graph.data.plates[index] for index in indices if index != EACH))
    if not sheet.binding.statement.observed and graph.schedule.spec.variables[sheet.binding.statement.target].by_class:
        groups = graph.rows.copies(sheet.binding.statement.target)
    return [
        (np.flatnonzero(groups.codes == n), step) for n in range(groups.count) for step in range(len(sheet.elements))
    ]


class Item:
    def __init__(self, graph, sheet, q, rows, step, fixed=None):
        self.graph, self.sheet, self.q, self.rows, self.step = graph, sheet, q, rows, step
        self.values = dict(fixed or {})
        self.formulas = {d.symbol: d.value for d in sheet.definitions if not isinstance(d.value, str)}
        self.symbols = {entry.meaning: symbol for symbol, entry in sheet.notation.entries.items()}
        self.terms = graph.schedule.terms(sheet.binding)
        self.scores = [None, *dict.fromkeys(term.score for term in self.terms if term.score)]
        self.columns = (0, 0)

    def __call__(self, expr):
        return evaluate(expr, self.look_up, self.average)

    def look_up(self, symbol):
        if symbol not in self.values:
            kind, *key = self.sheet.notation.entries[symbol].meaning
            self.values[symbol] = (
                self(self.formulas[symbol]) if symbol in self.formulas else getattr(self, kind.replace(" ", "_"))(*key)
            )
        return self.values[symbol]

    def meaning(self, *meaning):
        return self.look_up(self.symbols[meaning])

    def average(self, expr):
        at = {}
        if ("eta",) in self.symbols:
            at = {self.symbols["eta",]: self.meaning("row mean") + np.sqrt(self.meaning("row variance")) * NODES}
        points = [at]
        for meaning, symbol in self.symbols.items():
            if meaning[0] == "point":
                name, element, steps = meaning[1]
                both = self.q[name].points()[:, element + steps * self.step, self.copy(name)]
                points = [{**point, symbol: value} for point in points for value in both]
        if ("shape spread",) in self.symbols:
            (shape,) = (meaning[1] for meaning in self.symbols if meaning[0] == "latent")
            logs = self.statistic(shape, 0) + np.array([-1, 1]) * np.sqrt(self.meaning("shape spread"))
            points = [{**at, self.symbols["latent", shape]: np.exp(log)} for log in logs]
        return np.mean([WEIGHTS @ (self.at(self.rows, point)(expr) + 0 * NODES) for point in points]) / WEIGHTS.sum()

    def at(self, rows, fixed=None):
        return Item(self.graph, self.sheet, self.q, rows, self.step, fixed)

    # Numbers.

    def copy(self, name):
        return self.graph.rows.copies(name).codes[self.rows[0]]

    def column(self, name):
        return self.graph.data.numbers[name][self.rows[0]]

    def known(self, known):
        return np.broadcast_to(self.graph.rows.evaluate(known, np.array(self.rows), self.chosen), len(self.rows))

    def chosen(self, name):
        return self.graph.constants.get(name) or self.graph.scales.size[name.removeprefix("width_")].item()

    def statistic(self, identity, which):
        name, element, steps = identity
        if self.graph.schedule.spec.variables[name].is_by_row:
            second = self.graph.fragments[self.sheet.binding.seconds["variance"]].predictor
            mean, variance = (own[self.rows[0]] for own in second.moments(self.q))
            mean += np.broadcast_to(second.offset, self.graph.data.size)[self.rows[0]]
            return np.exp(variance / 2 - mean) if which else mean
        return self.q[name].expected[which][element + steps * self.step, self.copy(name)]

    def moment(self, *identities):
        found = [self.gaussian(name, element + steps * self.step) for name, element, steps in identities]
        if len(found) == 1:
            return found[0][1][0, found[0][2]]
        (node, first, a), (other, second, b) = found
        return max(first, second, key=len)[a, b] if node == other else first[0, a] * second[0, b]

    def gaussian(self, name, element):
        node, layout = self.graph.schedule.node_of[name].name, self.graph.layout
        if name in layout.index:
            return node, self.q[node].second_moment, layout.index[name][element, 0, self.copy(name)]
        return (
            node,
            self.q[node].second_moment[layout.depth[name]][..., self.copy(name)],
            layout.positions[name][element],
        )

    def products(self, latents):
        """E v vᵀ, for a list of latent numbers and None for 1."""
        keys = [latent and (latent.name, latent.element, False) for latent in latents]
        return np.array([[self.moment(*filter(None, (a, b))) if a or b else 1.0 for b in keys] for a in keys])

    # A predictor. Each term has its own columns in C, and its own rows in V.

    def design(self):
        blocks = [np.zeros((len(self.rows), 0))]
        for term in self.terms:
            latent = term.coefficient
            basis = (
                self.graph.layout.bases[latent.name].design(self.known(latent.argument))
                if latent and latent.argument
                else 1
            )
            blocks.append(self.known(term.multiplier)[:, None] * basis)
        return np.hstack(blocks)

    def selection(self):
        """V as a linear function of (1, θ): an array of (rows of V, columns of V, entries)."""
        rows = [np.zeros((0, len(self.scores), self.graph.layout.size + 1))]
        for term in self.terms:
            latent, identity = term.coefficient, np.eye(self.graph.layout.size + 1)
            index = self.graph.layout.index[latent.name][latent.element, :, self.copy(latent.name)] if latent else [0]
            rows.append(np.einsum("pe,w->pwe", identity[index], [term.score == score for score in self.scores]))
        return np.concatenate(rows)

    def second(self):
        return self.q["(coefficients)"].second_moment

    def coefficients(self):
        return self.selection() @ self.second()[0]

    def column_of_V(self, which):
        return self.coefficients()[:, self.columns[int(which)]]

    def vec_V(self):
        return self.coefficients().T.ravel()

    def vec_V_squared(self):
        stacked = np.concatenate(self.selection().swapaxes(0, 1))
        return stacked @ self.second() @ stacked.T

    def column_covariance(self):
        second, left, right = self.second(), *(self.selection()[:, n] for n in self.columns)
        return right @ (second - np.outer(second[0], second[0])) @ left.T

    def data(self):
        return self.graph.data.numbers[self.sheet.binding.statement.target][self.rows]

    def count(self):
        return len(self.rows)

    def weights(self):
        return self.weight_products()[0]

    def weight_products(self):
        return self.products(self.scores)

    def design_row(self):
        return self.design()[0]

    def row_products(self):
        mapped = np.einsum("p,pwe->we", self.design_row(), self.selection())
        return mapped @ self.second() @ mapped.T

    def W(self):
        return np.diag([self.at([row]).meaning("row w") for row in self.rows])

    def s(self):
        return np.array([self.at([row]).meaning("row s") for row in self.rows])

    def H(self):
        shared = {self.symbols["W",]: self.meaning("W")} if ("W",) in self.symbols else {}
        entries = np.zeros((len(self.scores),) * 2)
        for columns in np.ndindex(entries.shape):
            item = self.at(self.rows, shared)
            item.columns = columns
            entries[columns] = item.meaning("H entry")
        return entries

    def own(self, node):
        return np.array([bool(score) and self.graph.schedule.node_of[score.name].name == node for score in self.scores])

    def score_columns(self, node):
        return self.coefficients()[:, self.own(node)]

    def score_block(self, node):
        return self.meaning("H")[np.ix_(self.own(node), self.own(node))]

    def score_cross(self, node):
        return self.meaning("H")[np.ix_(self.own(node), ~self.own(node))] @ self.weights()[~self.own(node)]

    def score_vector(self, node):
        return self.weights()[self.own(node)]

    def scores_squared(self, node):
        return self.weight_products()[np.ix_(self.own(node), self.own(node))]

    # A linear predictor, which has a part for each node.

    def part(self, node):
        """Its design in this row, and the second moments of 1 and its vector."""
        terms = [
            x
            for x in self.terms
            if (own := x.score or x.coefficient) and own.name in self.graph.schedule.named[node].variables
        ]
        linear = Item(self.graph, self.sheet, self.q, self.rows, self.step)
        linear.terms = terms
        if node != "(coefficients)":
            return linear.design()[0], self.products([None, *(x.score for x in terms)])
        picks = np.vstack([np.eye(self.graph.layout.size + 1)[0], linear.selection()[:, 0]])
        return linear.design()[0], picks @ self.second() @ picks.T

    def part_design(self, node):
        return self.part(node)[0]

    def part_mean(self, node):
        return self.part(node)[1][0, 1:].squeeze()

    def part_square(self, node):
        return self.part(node)[1][1:, 1:].squeeze()

    def part_covariance(self, node):
        return self.part_square(node) - np.multiply.outer(self.part_mean(node), self.part_mean(node))

    def served(self, which):
        schedule, statement = self.graph.schedule, self.sheet.binding.statement
        (binding,) = (own for own in schedule.bindings if own.statement.target == statement.serves)
        (sheet,) = sheets_of(schedule, binding, self.sheet.labels)
        (message,) = (own for own in sheet.messages if own.node == statement.target)
        return Item(self.graph, sheet, self.q, self.rows, 0)(message.entries[which].coefficient)

    # A response that the formulas leave to its code.

    def row_w(self):
        return self.prior().expected_at(self.q).precision[self.rows[0]]

    def row_s(self):
        return self.prior().expected_at(self.q).slope[self.rows[0]] + self.row_w() * self.meaning("row mean")

    def whole_term(self):
        return self.prior().bound(self.q)

    # Latent classes, which are given.

    def class_probabilities(self):
        return np.eye(self.graph.schedule.classes.count)[self.graph.data.classes.rows.codes[self.rows[0]]]

    def log_shares(self, name):
        return self.q[name].expected[0][:, 0]

    def numbers(self, *values):
        return np.array(values)

    def log_numbers(self, *values):
        return np.log(values)

    # A spline's prior.

    def basis(self):
        return self.graph.layout.bases[self.sheet.binding.statement.target]

    def size(self):
        return self.basis().size - self.basis().free

    def identity(self, size):
        return np.eye(self.size() if size == "K" else size)

    def vague(self, identity):
        name, element, steps = identity
        return (
            self.graph.scales.line[name] * self.graph.scales.reach[name][element + steps * self.step, self.copy(name)]
        ) ** 2

    def index(self, identity):
        name, element, steps = identity
        return self.graph.layout.index[name][element + steps * self.step, :, self.copy(name)]

    def function(self, identity):
        return self.second()[0, self.index(identity)]

    def function_squared(self, identity):
        return self.second()[np.ix_(self.index(identity), self.index(identity))]

    def line_squares(self, identity):
        return self.function_squared(identity).diagonal()[: self.basis().free].sum()

    def bend_squares(self, identity):
        return self.function_squared(identity).diagonal()[self.basis().free :].sum()

    def roughness(self, axis):
        return np.diag(self.basis().shares[axis])

    def rough_squares(self, identity, axis):
        return self.basis().shares[axis] @ self.function_squared(identity).diagonal()[self.basis().free :]

    # Processes.

    def prior(self):
        return self.graph.fragments[self.graph.schedule.bindings.index(self.sheet.binding)]

    def process_size(self):
        return self.basis().size

    def inverse_correlation(self):
        return Banded(self.prior().expected(self.q).bands[None]).dense()[0]

    def correlation_determinant(self):
        return self.prior().expected(self.q).log_dets

    def process_spread(self):
        return self.function_squared((self.sheet.binding.statement.target, 0, False))

    def process_slopes(self, identity):
        """Of one copy's E log p at the two points, by moving the whole of a q that has been made all but certain."""
        name, own = identity[0], self.q[identity[0]]
        spread = np.sqrt(2 * (np.log(own.mean_power) - own.log_power)).item()

        def value(log):
            certain = own.of(np.full((1, 1), 1e12), np.full((1, 1), 1e12 / np.exp(own.power * log)))
            return (
                self.prior().bound({**self.q, name: certain})
                / self.graph.rows.copies(self.sheet.binding.statement.target).count
            )

        logs = own.expected[0].item() + np.array([-spread, spread])
        return [(value(log + 1e-3) - value(log - 1e-3)) / 2e-3 for log in logs], spread

    def process_slope(self, identity):
        return np.mean(self.process_slopes(identity)[0])

    def process_bend(self, identity):
        (low, high), spread = self.process_slopes(identity)
        return (high - low) / (2 * spread)

    # Matrices.

    def matrix_statistics(self, port):
        """E log |X|, and E X⁻¹ for a covariance or E X for a scale."""
        binding = self.sheet.binding
        argument = binding.arguments.get(port)
        if argument and argument.matrix:
            return np.linalg.slogdet(argument.matrix)[1], np.linalg.matrix_power(
                argument.matrix, 1 if port == "S" else -1
            )
        if port == "S":
            terms = [next(iter(element)) for element in argument.elements]
            both = [
                [self.statistic((m[0][0].name, m[0][0].element, False), n) if m else n for n in (0, 1)]
                for m, _ in terms
            ]
            factors = np.array([self.known(factor)[0] for _, factor in terms])
            return np.log(factors).sum() - sum(log for log, _ in both), np.diag(
                factors * [inverse for _, inverse in both]
            )
        name, factor = (argument.latents[0].name, argument.knowns[0]) if argument else (binding.statement.target, ONE)
        log, inverse = (statistic[..., self.copy(name)] for statistic in self.q[name].expected)
        return log + len(inverse) * np.log(self.known(factor)[0]), inverse / self.known(factor)[0]

    def log_determinant(self, port):
        return self.matrix_statistics(port)[0]

    def inverse(self, port):
        return self.matrix_statistics(port)[1]

    value = inverse

    def deviation(self):
        return 0.0  # its coefficient is 0

    def spread(self):
        binding = self.sheet.binding
        mean = binding.arguments["mean"]
        own = [type("Own", (), {"name": binding.statement.target, "element": n}) for n in range(len(mean.elements))]
        latents = [None, *own, *mean.latents]
        weights = np.eye(len(latents))[1 : len(own) + 1]
        for row, element in zip(weights, mean.elements, strict=True):
            for monomial, factor in element:
                row[latents.index(monomial[0][0] if monomial else None)] -= self.known(factor)[0]
        return weights @ self.products(latents) @ weights.T
