"""Latent classes: reads `m[c_i]` as a name with a copy for each class, and checks the classes' shares."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from vmpdsl.compiler.spec import Spec
from vmpdsl.families.base import DIRICHLET, Family
from vmpdsl.fragments.base import Target
from vmpdsl.fragments.ports import Kind
from vmpdsl.language import syntax as s
from vmpdsl.language.source import Faults, fault

_NAME = "Categorical"


def with_class_indices(program: s.Program) -> s.Program:
    """Each `name[c_i]` becomes one name, if c has a Categorical prior."""
    draws = [own for own in program.statements if isinstance(own, s.Draw) and own.fragment.name == _NAME]
    if not draws or any(isinstance(own, s.Density) and own.name.name == _NAME for own in program.statements):
        return program
    names = {own.target.name for own in draws}

    def indexed(expr: s.Expr) -> s.Expr:
        if not (isinstance(expr, s.Select) and isinstance(expr.first, s.Name) and expr.first.name in names):
            return expr
        inner = expr.base.base if isinstance(expr.base, s.Select) else expr.base
        if not isinstance(inner, s.Name) or inner.by or expr.last:
            raise fault(expr.span, "a class can be the index only of a name", f"Write it as in m[{expr.first}].")
        name = replace(inner, by=expr.first, span=expr.span)
        return replace(expr.base, base=name) if isinstance(expr.base, s.Select) else name

    return program.rewritten(indexed)


def with_classes(spec: Spec, written: Mapping[str, list[s.Name]]) -> Spec:
    """Marks the variables that have a copy for each class. `written` has the names in each statement."""
    priors = [own for own in spec.statements if own.candidates[0].target is Target.CLASS]
    if not priors:
        return spec
    target, faults = priors[0].draw.target, Faults()
    for other in priors[1:]:
        cause = f"'{other.target}' is a second latent class, and a model can have one"
        faults.add(other.draw.target.span, cause, f"Let each class of '{target.name}' stand for a combination.")
    if "i" not in target.plates or priors[0].draw.size:
        faults.add(target.span, "a class is one number for each curve", f"Write {target.name}_i, with no range.")
    names = [name for own in written.values() for name in own]
    indexed, indices = {name.name for name in names if name.by}, {id(name.by) for name in names}
    for owner, name in ((owner, name) for owner, own in written.items() for name in own):
        if name.name == target.name and id(name) not in indices:
            faults.add(name.span, f"'{name}' is a class, which can only be an index", f"Write it as in m[{target}].")
        elif name.by and (name.name not in spec.variables or "i" in name.plates):
            cause = f"'{name.name}' cannot have a copy for each class: it is known, or belongs to one curve"
            faults.add(name.span, cause, "Index something that is learned and that curves share, such as a mean.")
        elif name.name in indexed and not name.by and owner not in indexed:
            faults.add(name.span, f"'{name.name}' has a copy for each class", f"Write {name.name}[{target}] here too.")
    faults.check()
    variables = {name: replace(own, by_class=name in indexed) for name, own in spec.variables.items()}
    return replace(spec, variables=variables)


def check_shares(spec: Spec, families: Mapping[str, Family], uses: Iterable[tuple[Kind, s.Expr, list[str]]]) -> None:
    """`uses` has each argument's kind, its text and its latent variables."""
    faults, unset = Faults(), {default.name for default in spec.defaults if default.is_open or " = L" in str(default)}
    for kind, expr, names in uses:
        for name in dict.fromkeys(names):
            if (kind is Kind.SHARES) != (families[name] is DIRICHLET):
                cause = f"'{name}' has a Dirichlet prior, which serves only the shares of a Categorical"
                if kind is Kind.SHARES:
                    cause = f"'{name}' holds the shares of the classes, so it needs a Dirichlet prior"
                faults.add(expr.span, cause, "Write c_i ~ Categorical(p) with p[1:G] ~ Dirichlet(1).")
    for statement in (own for own in spec.statements if families.get(own.target) is DIRICHLET):
        for size in statement.draw.size.names() if statement.draw.size else ():
            if size.name in unset:
                remedy = f"Write {size} = 2, say. `vmpdsl compare` can judge between two numbers."
                faults.add(size.span, f"the number of classes, '{size}', is not set", remedy)
    faults.check()
