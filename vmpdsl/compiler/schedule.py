"""Stage 7: the mean-field factorization, and the order in which a sweep updates it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter
from typing import NamedTuple

from vmpdsl.compiler.algebra import PREDICTOR_FORM, Monomial
from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.conjugacy import Proof
from vmpdsl.compiler.mixtures import ClassVariable, class_variable, combination_faults
from vmpdsl.compiler.processes import process_chains
from vmpdsl.compiler.spec import TIME, Spec
from vmpdsl.compiler.terms import Process, Product, Term, find_products
from vmpdsl.families.base import CATEGORICAL, GAUSSIAN, PROCESS, Family
from vmpdsl.fragments.base import Method
from vmpdsl.fragments.ports import Kind
from vmpdsl.language.known import ONE, Known
from vmpdsl.language.source import Faults

COEFFICIENTS = "(coefficients)"  # the name of the node that all global Gaussian variables share


@dataclass(frozen=True)
class Node:
    """One factor of q. Gaussian scores and processes have one tuple of variables for each level of nesting."""

    name: str
    family: Family
    levels: tuple[tuple[str, ...], ...]
    factors: tuple[int, ...]  # those that send it messages. A factor goes by its number among the bindings

    @property
    def variables(self) -> list[str]:
        return [name for level in self.levels for name in level]

    @property
    def is_scores(self) -> bool:
        return self.family is GAUSSIAN and self.name != COEFFICIENTS


class Locality(NamedTuple):
    """The nodes and factors that belong to single outermost units, which can be worked on apart."""

    nodes: frozenset[str]
    factors: frozenset[int]


@dataclass(frozen=True)
class Schedule:
    proof: Proof
    nodes: tuple[Node, ...]  # in the order of a sweep. A latent class is taken as given, and is not among them

    @property
    def spec(self) -> Spec:
        return self.proof.graph.spec

    @cached_property
    def node_of(self) -> Mapping[str, Node]:
        return {name: node for node in self.nodes for name in node.variables}

    @cached_property
    def named(self) -> Mapping[str, Node]:
        return {node.name: node for node in self.nodes}

    @property
    def bindings(self) -> tuple[Binding, ...]:
        return self.proof.bindings

    @cached_property
    def priors(self) -> Mapping[str, Binding]:
        """Each latent variable's."""
        return {binding.statement.target: binding for binding in self.bindings if not binding.statement.observed}

    @cached_property
    def classes(self) -> ClassVariable | None:
        return class_variable(self.bindings)

    @cached_property
    def with_class_node(self) -> Schedule:
        """The whole sweep, in which a latent class is updated after the scores. Every local factor bears on it."""
        if self.classes is None or self.classes.name in self.named:
            return self
        own = Node(
            self.classes.name, CATEGORICAL, ((self.classes.name,),), tuple(sorted(self.unstacked_locality.factors))
        )
        place = sum(node.is_scores or node.family is PROCESS for node in self.nodes)
        return Schedule(self.proof, (*self.nodes[:place], own, *self.nodes[place:]))

    def is_indexed(self, binding: Binding) -> bool:
        """Whether a latent class picks any of a factor's variables."""
        variables, target = self.spec.variables, self.spec.variables.get(binding.statement.target)
        return any(variables[edge.variable].by_class for edge in binding.edges) and not (target and target.by_class)

    def with_seconds(self, binding: Binding) -> list[Binding]:
        """All that one written statement has become."""
        return [binding, *(self.bindings[factor] for factor in binding.seconds.values())]

    def prior_factors(self, node: Node) -> tuple[int, ...]:
        """A node's factors that are not on data."""
        return tuple(factor for factor in node.factors if not self.bindings[factor].statement.observed)

    @cached_property
    def inexact(self) -> frozenset[str]:
        """The nodes that some factor reaches by quadrature."""
        edges = (edge for binding in self.bindings for edge in binding.edges)
        return frozenset(self.node_of[edge.variable].name for edge in edges if edge.method is Method.QUADRATURE)

    @cached_property
    def has_hidden_variables(self) -> bool:
        """Whether some fragment has variables of its own, as Student's t and the Jaakkola-Jordan bound do."""
        return any(e.method in (Method.AUGMENTED, Method.BOUNDED) for binding in self.bindings for e in binding.edges)

    @property
    def has_processes(self) -> bool:
        return self.nodes[0].family is PROCESS

    def locality(self, stacked: str | None) -> Locality:
        """`stacked` is the index that runs over several value columns, if any does."""
        nodes, factors = set(), {n for n, binding in enumerate(self.bindings) if binding.statement.observed}
        factors |= {self.classes.factor} if self.classes else set()
        for node in self.nodes:  # each comes after those that it is a prior for
            own = {factor for factor in node.factors if self.bindings[factor].statement.target in node.variables}
            by_unit = stacked != "i" and "i" in self.spec.variables[node.variables[0]].plates
            if by_unit and node.name != COEFFICIENTS and (node.is_scores or set(node.factors) <= factors | own):
                nodes.add(node.name)
                factors |= own
        return Locality(frozenset(nodes), frozenset(factors))

    @cached_property
    def unstacked_locality(self) -> Locality:
        """What is local by the model alone, where no index runs over value columns."""
        return self.locality(None)

    def is_gaussian_vector(self, node: Node) -> bool:
        """Whether it is Gaussian, and more than one number."""
        variable = self.spec.variables[node.variables[0]]
        return node.family.is_gaussian and (len(node.variables) > 1 or variable.is_function or variable.length > 1)

    @cached_property
    def products(self) -> list[Product]:
        return find_products([self.terms(binding) for binding in self.bindings])

    @cached_property
    def arguments(self) -> Mapping[str, list[tuple[int, Known]]]:
        """Each function's uses: the factor, and the argument there."""
        found: dict[str, dict[tuple[int, Known], None]] = {}
        for factor, binding in enumerate(self.bindings):
            for latent in (term.coefficient for term in self.terms(binding)):
                if latent is not None and latent.argument is not None:
                    found.setdefault(latent.name, {})[factor, latent.argument] = None
            found |= {own.name: {(factor, own.argument): None} for own in self.processes(binding)}
        return {name: list(uses) for name, uses in found.items()}

    def terms(self, binding: Binding) -> list[Term]:
        """The terms of a factor's predictor, in the order written, less its processes."""
        return self._terms[binding.statement.target]

    def mean_term(self, binding: Binding) -> Term | None:
        """The first function with no multiplier and no score that is of the time, or else of two columns.

        Those two must include the time, or be those of the components. A second predictor has no mean.
        """
        functions = [
            (term, own) for term in self.terms(binding) if term.coefficient and (own := term.coefficient.argument)
        ]
        scored = {argument for term, argument in functions if term.score}
        plain = [(term, own) for term, own in functions if term.multiplier == ONE and not term.score]
        found = [term for term, own in plain if str(own) == TIME]
        found += [term for term, own in plain if len(own.axes) > 1 and (TIME in map(str, own.axes) or own in scored)]
        return found[0] if found and not binding.statement.serves else None

    def sums(self, binding: Binding) -> list[list[Term]]:
        """The terms of a factor's predictor, or those of each element of a prior's mean."""
        means = [a for a in binding.arguments.values() if a.port.kind is Kind.MEAN]
        return [[self.term(*own) for own in element] for a in means for element in a.elements] or [self.terms(binding)]

    def term(self, monomial: Monomial, factor: Known) -> Term:
        sides = {self.node_of[latent.name].is_scores: latent for latent, _ in monomial}
        return Term(factor, sides.get(True), sides.get(False))

    @cached_property
    def _terms(self) -> dict[str, list[Term]]:
        families = self.proof.graph.families
        return {
            b.statement.target: [
                self.term(*own) for own in b.monomials() if all(families[x.name] is not PROCESS for x, _ in own[0])
            ]
            for b in self.bindings
        }

    def processes(self, binding: Binding) -> list[Process]:
        """The rest of a factor's predictor, outermost first."""
        return self._processes[binding.statement.target]

    @cached_property
    def _processes(self) -> dict[str, list[Process]]:
        found = {}
        for factor, binding in enumerate(self.bindings):
            latents = ((x, known) for monomial, known in binding.monomials() for x, _ in monomial)
            own = [
                Process(factor, k, x.name, x.argument)
                for x, k in latents
                if x.argument and self.node_of[x.name].family is PROCESS
            ]
            found[binding.statement.target] = sorted(own, key=lambda x: self.node_of[x.name].variables.index(x.name))
        return found

    def remainders(self, product: Product) -> list[Process]:
        """The processes that belong to an FPC term: those at its plate, beside its functions."""
        variables, found = self.spec.variables, []
        for loading in product.loadings:
            plates = set(variables[product.scores].plates)
            both = plates.union(*(variables[x.name].plates for x in loading.coefficients.values() if x))
            found += [
                own
                for own in self.processes(self.bindings[loading.factor])
                if (own.multiplier, own.argument) == (loading.multiplier, loading.argument)
                and set(variables[own.name].plates) in (plates, both)
            ]
        return list(dict.fromkeys(found))

    def dependents(self, node: Node) -> frozenset[int]:
        """The factors whose terms of the ELBO change with a node: its own, those that they serve, and those of
        processes that follow it."""
        followers = (n for n in self.nodes if n.family is PROCESS and not set(n.factors).isdisjoint(node.factors))
        served = (n for n, own in enumerate(self.bindings) if not set(own.seconds.values()).isdisjoint(node.factors))
        return frozenset(node.factors).union(served, *(own.factors for own in followers if node.family is GAUSSIAN))

    def label(self, node: Node) -> str:
        given = f" | {self.spec.variables[self.classes.name]}" if self.classes and self.is_conditional(node) else ""
        return f"q({', '.join(str(self.spec.variables[name]) for name in node.variables)}{given})"

    def is_conditional(self, node: Node) -> bool:
        """Whether it has a q for each latent class."""
        return bool(self.classes) and node.family is not CATEGORICAL and node.name in self.unstacked_locality.nodes

    def __str__(self) -> str:
        return "\n".join(
            f"{n}. {self.label(node)}: {node.family}" for n, node in enumerate(self.with_class_node.nodes, 1)
        )


def derive_schedule(proof: Proof) -> Schedule:
    """Processes, scores and coefficients, then every other node after those whose prior it is part of."""
    graph = proof.graph
    gaussian = [name for name in graph.spec.variables if graph.families[name] is GAUSSIAN]
    scores = _scores(proof, gaussian)
    processes = process_chains(proof)
    _check_products(proof, scores)

    touching: dict[str, list[int]] = {name: [] for name in graph.families}
    children: dict[str, list[str]] = {name: [] for name in graph.families}
    for place, binding in enumerate(proof.bindings):
        for name in binding.variables:
            touching[name].append(place)
            if name != binding.statement.target:
                children[name].append(binding.statement.target)

    chains = [*processes, *_chains(graph.spec, scores)]
    groups = {f"({', '.join(n for level in chain for n in level)})": chain for chain in chains}
    if coefficients := tuple(name for name in gaussian if name not in scores):
        groups[COEFFICIENTS] = (coefficients,)
    for name in TopologicalSorter(children).static_order():
        family = graph.families.get(name, GAUSSIAN)
        if not (family.is_gaussian or family is CATEGORICAL or graph.spec.variables[name].is_by_row):
            groups[name] = ((name,),)
    nodes = []
    for name, levels in groups.items():
        factors = sorted({place for level in levels for variable in level for place in touching[variable]})
        nodes.append(Node(name, graph.families[levels[0][0]], levels, tuple(factors)))
    schedule = Schedule(proof, tuple(nodes))
    if schedule.classes:
        _check_classes(schedule)
    return schedule


def _check_classes(schedule: Schedule) -> None:
    local, faults = schedule.unstacked_locality, Faults()
    names = [name for node in schedule.nodes if node.is_scores or node.name in local.nodes for name in node.variables]
    bindings = [schedule.bindings[factor] for factor in sorted(local.factors)]
    for variable, cause, remedy in combination_faults(schedule.spec, schedule.proof.graph.families, names, bindings):
        faults.add(variable.span, cause, remedy)
    faults.check()


def _scores(proof: Proof, gaussian: list[str]) -> list[str]:
    """The Gaussian variables that are local. The rest are global coefficients.

    A variable with the index i is local. So is one with other plates, if it multiplies something
    global or is a random effect (its variance is learned) that multiplies no local variable.
    """
    variables = proof.graph.spec.variables
    partners: dict[str, set[str]] = {name: set() for name in gaussian}
    for monomial, _ in (term for binding in proof.bindings for term in binding.monomials()):
        for latent in (latent for latent, _ in monomial if latent.name in partners):
            partners[latent.name] |= {other.name for other, _ in monomial if other is not latent}
    plated = {name for name in gaussian if variables[name].plates and not variables[name].is_function}
    local = {name for name in plated if "i" in variables[name].plates or partners[name] - plated}
    for binding in proof.bindings:
        name = binding.statement.target
        is_random = any(proof.graph.families[edge.variable] is not GAUSSIAN for edge in binding.edges)
        if name in plated and (is_random or partners[name]) and not partners[name] & local:
            local.add(name)
    return [name for name in gaussian if name in local]


def _check_products(proof: Proof, scores: list[str]) -> None:
    """A product is linear in each q only if its two variables are one score and one coefficient."""
    faults = Faults()
    for monomial, _ in (term for binding in proof.bindings for term in binding.monomials()):
        for kind, is_score in (("scores", True), ("global coefficients", False)):
            if len(same := [latent for latent, _ in monomial if (latent.name in scores) == is_score]) > 1:
                cause = f"'{same[0].name}' times '{same[1].name}' is a product of two {kind}"
                faults.add(same[1].span, cause, PREDICTOR_FORM)
    faults.check()


def _chains(spec: Spec, scores: list[str]) -> list[tuple[tuple[str, ...], ...]]:
    """Scores whose plates are nested in one another share a q; crossed ones have one each."""
    chains: list[list[str]] = []
    for plates in sorted({spec.variables[name].plates for name in scores}, key=lambda p: (len(p), p)):
        host = next((chain for chain in chains if set(chain[-1]) < set(plates)), None)
        if host is None:
            chains.append(host := [])
        host.append(plates)
    return [tuple(tuple(n for n in scores if spec.variables[n].plates == p) for p in chain) for chain in chains]
