"""The printed formulas against the NumPy messages, and the documents and pictures that hold them."""

import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from formula_values import Item, evaluate, items_of

import vmpdsl
from vmpdsl import library
from vmpdsl.binding import scales
from vmpdsl.compiler.driver import compile_source
from vmpdsl.families.base import BETA, GAMMA, GAUSSIAN, INVERSE_G_WISHART, REAL
from vmpdsl.families.gaussian import Form, Gaussian
from vmpdsl.families.scalar import Beta, Gamma, InverseChiSquared, Real
from vmpdsl.families.wishart import InverseWishart
from vmpdsl.fragments.registry import registry
from vmpdsl.language.source import Source
from vmpdsl.report.diagram import HEIGHT, diagram_of, lay_out
from vmpdsl.symbolic.derivation import sheets_of
from vmpdsl.symbolic.expectations import expectations_of
from vmpdsl.vmp import gradients
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import start
from vmpdsl.vmp.sweep import Sweep

SPECS = {fragment.__name__: fragment.example for fragments in registry().values() for fragment in fragments} | {
    "nested and crossed": (
        "y ~ Normal(t + mu_j(t) + zeta_i @ psi(t) + u_ij + v_k * t, s_j * t); u_ij ~ Normal(2 * zeta_i[1], w); v_k ~"
        " Normal(0, 1)"
    ),
    "a matrix and a mean": (
        "y_i ~ Normal(u_i @ [1, t], 1); u_i ~ Normal([m, 1], 2 * S); m ~ Normal(0, 1); S ~ InvWishart(3, 2)"
    ),
    "a known matrix": "y_i ~ Normal(u_i @ [1, t], 1); u_i ~ Normal(0, [[2, 1], [1, 3]])",
    "an inverse shape": "y ~ NegBinomial(exp(f(t)), 2 * r); r ~ HalfCauchy(1)",
    "own, conjugate": "density R(x | v) = log(x + 1) - log(v) - x^2 / (2 * v); y ~ R(t * v)",
    "a learned shape": "y_i ~ Poisson(theta_i); theta_i ~ Gamma(a, b); a ~ Gamma(1, 1); b ~ Gamma(1, 1)",
    "a learned df": "y ~ StudentT(df, f(t), v); df ~ Gamma(20, 4)",
    "a learned share": (
        "density Z(x | m, p) = (x == 0) * log(p + (1 - p) * exp(-m)) + (x > 0) * (log1p(-p) + x * log(m) - m);"
        " y ~ Z(exp(f(t)), p); p ~ Beta(2, 2)"
    ),
    "a learned slant": "density S(x | m, a) = -(x - m)^2 / 2 + log(Phi(a * (x - m))); y ~ S(f(t), a); a ~ Normal(1, 1)",
    "a probit and a comparison": "y ~ Bernoulli(Phi(f(t) + b * (t > 0.5))); b ~ Normal(0, 1)",
    "own, by quadrature": (
        "density G(x | m, b) = -(x - m) / b - exp(-(x - m) / b) - log(b); y_i ~ G(mu(t) + zeta_i @ psi(t), 2)"
    ),
}


@pytest.mark.parametrize("name", SPECS)
def test_the_formulas_give_the_engines_messages_and_bound(name, monkeypatch):
    monkeypatch.setattr(scales, "_carrier", lambda *_: None)  # the formulas do not show the shift of origin
    random = np.random.default_rng(0)
    schedule = compile_source(Source("<spec>", SPECS[name]), {"L": 2, "K": 3}).schedule
    graph = gradients.example_graph(schedule, random)
    q = Sweep(graph)(start(graph, RoughFit(graph), 0))
    close = {"rel": 2e-4, "abs": 2e-4} if graph.inexact else {"rel": 1e-8, "abs": 1e-8}  # 15 nodes against 60
    for place, (binding, fragment) in enumerate(zip(schedule.proof.bindings, graph.fragments.values(), strict=True)):
        sheets = sheets_of(schedule, binding)
        bound = sum(Item(graph, s, q, *item)(s.elbo[0]) for s in sheets for item in items_of(graph, s, s.elbo[1]))
        assert bound == pytest.approx(fragment.bound(q), **close)

        # A message is known by how its expectation changes from one q of its node to another.
        for node in (node.name for node in schedule.nodes if place in node.factors):
            step = random.standard_normal(len(q[node].coordinates()))
            moved = q[node].moved(step / np.linalg.norm(q[node].whiten(step)) / 2)
            other = {**q, node: moved.updated([message * 1.2 for message in moved.natural()])}
            change = 0.0
            for sheet, message in ((s, m) for s in sheets for m in s.messages if m.node == node):
                for item in items_of(graph, sheet, message.items):
                    here, there = Item(graph, sheet, q, *item), Item(graph, sheet, other, *item)
                    for entry in message.entries:
                        change += np.sum(
                            here(entry.coefficient) * np.ravel(there(entry.expected) - here(entry.expected))
                        )
            assert change == pytest.approx(
                sum(other[node].expect(m) - q[node].expect(m) for m in fragment.messages(node, q)), **close
            )


SCALE = np.array([[2.0, 0.5], [0.5, 1.0]])


@pytest.mark.parametrize(
    ("family", "kind", "first", "second"),
    [
        (INVERSE_G_WISHART, InverseChiSquared, -4.0, -3.0),
        (GAMMA, Gamma, 2.5, -3.0),
        (BETA, Beta, 1.5, 3.0),
        (REAL, Real, 1.5, -3.0),
        (INVERSE_G_WISHART, InverseWishart, -5.0, -SCALE),
        (GAUSSIAN, Gaussian, np.array([1.0, 2.0]), -SCALE),
    ],
)
def test_the_expectations_are_the_families(family, kind, first, second):
    table = expectations_of(family, 2 if kind is InverseWishart else 0)
    values = {"first": first, "second": second, "dimension": 2}
    for symbol, formula in table.lines:
        values[table.notation.entries[symbol].meaning[0]] = evaluate(
            formula, lambda s: values[table.notation.entries[s].meaning[0]]
        )
    if kind is Gaussian:
        density = Gaussian.independent(first, first).updated(
            [Form(np.block([[0, -first], [-first[:, None], -2 * second]])[..., None])]
        )
        ours, theirs = (values["mean"], values["covariance"]), (density.mean, density.cov)
    else:
        density = kind(
            np.full((1,) if kind is InverseWishart else (1, 1), first),
            np.atleast_2d(second)[..., None] if kind is InverseWishart else np.array([[second]]),
        )
        ours, theirs = (values["log"], values["linear"]), density.expected
    assert np.concatenate([np.ravel(x) for x in ours]) == pytest.approx(np.concatenate([np.ravel(x) for x in theirs]))
    assert values["entropy"] == pytest.approx(density.entropy)


def test_the_papers_updates_are_printed():
    text = " ".join(vmpdsl.load("fpca").explain().split())
    for formula in (
        "E[1/sigsq_eps] sum_i kron(E[z_i], C_i' y_i)",
        "-E[1/sigsq_eps]/2 sum_i vec(kron(E[z_i z_i'], C_i' C_i))",
        "E[1/sigsq_eps] (-g_psi_i + E[V_psi]' C_i' y_i)",
        "[ -1/2 sum_i T_i ] [ -1/2 sum_i R_i ]",
        "-vec(blockdiag(I_2/sigsq_beta, E[1/sigsq_psi[l]] I_K))/2",
    ):
        assert formula in text


ODD_NAMES = (
    "data 年齢; yᵢ ∼ Normal(μ(t) + ζᵢ @ ψ(t) + é__1 × 年齢 + input_x * t^2, σ²_ε); é__1 ~ Normal(0, 1); input_x ~"
    " Normal(0, _)"
)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize(
    "text", [ODD_NAMES, *(library.find(n).text for n in ("fpca_negbin", "linear_mixed")), SPECS["nested and crossed"]]
)
def test_the_latex_compiles(text, tmp_path):
    (tmp_path / "model.tex").write_text(vmpdsl.compile(text).explain("latex"), encoding="ascii")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "model.tex"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout[-1500:]


@pytest.mark.parametrize("name", library.models())
def test_no_node_overlaps_another_or_sits_in_a_plate_not_its_own(name):
    diagram = diagram_of(compile_source(library.find(name), {}))
    boxes = lay_out(diagram)
    for shape in diagram.shapes:
        near = [
            o
            for o in diagram.shapes
            if abs(o.x - shape.x) < (o.width + shape.width) / 2 and abs(o.y - shape.y) < HEIGHT
        ]
        assert near == [shape]
        assert {b.index for b in boxes if b.left < shape.x < b.right and b.bottom < shape.y < b.top} == set(
            shape.plates
        )
    assert len(set(diagram.colours.values())) == len(diagram.colours)


def test_the_graph_is_written_in_each_form(tmp_path):
    model = vmpdsl.compile(ODD_NAMES)
    for suffix in ("svg", "png", "dot"):
        model.graph(tmp_path / f"graph.{suffix}")
    assert {"y_i", "ζ_i[1:3]", "Spline"} <= set(ElementTree.parse(tmp_path / "graph.svg").getroot().itertext())
    assert (tmp_path / "graph.png").read_bytes().startswith(b"\x89PNG")
    assert 'label="ζ_i[1:3]"' in (tmp_path / "graph.dot").read_text(encoding="utf-8")
    assert "<svg" in model._repr_html_() and r"\sim" in model._repr_html_()
    with pytest.raises(vmpdsl.Error, match=r"End it in \.svg"):
        model.graph(tmp_path / "graph.jpg")
