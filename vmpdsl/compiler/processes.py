"""What a process may be: a function such as e_i(t), of which each curve has its own."""

from __future__ import annotations

from itertools import pairwise

from vmpdsl.compiler.conjugacy import Proof
from vmpdsl.families.base import PROCESS
from vmpdsl.language.source import Faults


def process_chains(proof: Proof) -> list[tuple[tuple[str, ...], ...]]:
    """The processes of each predictor share a q, in which they are nested, outermost first."""
    variables, faults, seen = proof.graph.spec.variables, Faults(), set[str]()
    chains: list[tuple[tuple[str, ...], ...]] = []
    for binding in proof.bindings:
        found = []
        for monomial, _ in binding.monomials():
            for latent in (x for x, _ in monomial if proof.graph.families[x.name] is PROCESS):
                if len(monomial) > 1:
                    cause = f"'{latent.name}' belongs to one curve, so it cannot be multiplied by anything latent"
                    faults.add(latent.span, cause, "Add it on its own, or times a data column.")
                elif latent.name in seen:
                    cause = f"'{latent.name}' belongs to one curve, and can be used only once"
                    faults.add(latent.span, cause, "Give each use a function of its own.")
                seen.add(latent.name)
                found.append(latent)
        found.sort(key=lambda latent: len(variables[latent.name].plates))
        for outer, inner in pairwise(found):
            if not set(variables[outer.name].plates) <= set(variables[inner.name].plates):
                cause = f"the plates of '{variables[outer.name]}' and '{variables[inner.name]}' are crossed"
                faults.add(inner.span, cause, "Nest the one in the other, as in e_i(t) + f_ij(t), or remove one.")
        if found:
            chains.append(tuple((latent.name,) for latent in found))
    faults.check()
    return chains
