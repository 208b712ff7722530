"""The printed formulas against the NumPy messages, and the documents and pictures that hold them."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
import sympy as sp
from formula_values import Item, evaluate, items_of
from scipy import special

import vmpdsl
from vmpdsl import library
from vmpdsl.binding import scales
from vmpdsl.compiler.driver import compile_source
from vmpdsl.families import laws
from vmpdsl.families.classes import Dirichlet
from vmpdsl.families.scalar import Beta, Gamma, InverseChiSquared
from vmpdsl.families.wishart import InverseWishart
from vmpdsl.fragments.registry import registry
from vmpdsl.language.source import Source
from vmpdsl.report.diagram import HEIGHT, diagram_of, lay_out
from vmpdsl.symbolic.derivation import sheets_of
from vmpdsl.symbolic.expectations import expectations
from vmpdsl.symbolic.labels import Labels
from vmpdsl.symbolic.letters import ROLES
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
    "one mean": "y ~ Normal(m, v); m ~ Normal(0, 100); v ~ InvGamma(2, 1)",
    "a mixed model": "y_ij ~ Normal(t + a + b * t + u_i + w_j * t, v); a ~ Normal(0, 9); b ~ Normal(0, 9); u_i ~"
    " Normal(0, s); w_j ~ Normal(0, r)",
    "a second predictor": "y_i ~ Normal(mu(t) + zeta_i @ psi(t), exp(h(t)))",
    "known shares": "y_i ~ Poisson(r[c_i]); r ~ Gamma(1, 1); c_i ~ Categorical([0.7, 0.3])",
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
        sheets = sheets_of(schedule, binding, Labels(schedule))
        bound = sum(Item(graph, s, q, *item)(s.elbo[0]) for s in sheets for item in items_of(graph, s, s.elbo[1]))
        assert bound == pytest.approx(fragment.bound(q), **close)

        # A message is known by how its expectation changes from one q of its node to another.
        for node in (node.name for node in schedule.nodes if place in node.factors):
            if any(m.node == node and not m.items and sheets[0].note for s in sheets for m in s.messages):
                continue  # it is printed only as a gradient
            step = random.standard_normal(len(q[node].coordinates()))
            moved = q[node].moved(step / np.linalg.norm(q[node].whiten(step)) / 2)
            other = {**q, node: moved.updated([message * 1.2 for message in moved.natural()])}
            change = 0.0
            for sheet, message in ((s, m) for s in sheets for m in s.messages if m.node == node):
                for item in items_of(graph, sheet, message.items):
                    here, there = Item(graph, sheet, q, *item), Item(graph, sheet, other, *item)
                    for entry in message.entries:
                        change += np.sum(
                            np.ravel(here(entry.coefficient)) * np.ravel(there(entry.expected) - here(entry.expected))
                        )
            assert change == pytest.approx(
                sum(other[node].expect(m) - q[node].expect(m) for m in fragment.messages(node, q)), **close
            )


SCALE = np.array([[2.0, 0.5], [0.5, 1.0]])


KINDS = {"InvChiSq": InverseChiSquared, "InvGamma": InverseChiSquared, "Gamma": Gamma, "Beta": Beta}


@pytest.mark.parametrize("law", [*laws.LAWS, laws.inverse_wishart(2)], ids=lambda law: law.name)
def test_the_expectations_in_ordinary_parameters_are_the_families(law):
    a, b = sp.Symbol("a"), sp.Symbol("b", commutative=not law.dimension)
    if law.dimension:
        density, values = InverseWishart(np.array([-5.0]), -SCALE[..., None]), law.parameters((-5.0, -SCALE))
    elif law.name == "Dirichlet":
        density = Dirichlet(np.array([[1.5], [0.0], [3.0]]), np.zeros(1))
        values = [counts := law.parameters((density.first[:, 0], None))[0], counts.sum()]
    else:
        natural = {"Gamma": (2.5, -3.0), "Beta": (1.5, 3.0)}.get(law.name, (-4.0, -3.0))
        density, values = KINDS[law.name](*np.reshape(natural, (2, 1, 1))), law.parameters(natural)
    means, entropy = expectations(law, a, b)
    for mean, theirs in zip(means, density.expected, strict=False):
        assert np.ravel(evaluate(mean, {a: values[0], b: values[1]}.get)) == pytest.approx(np.ravel(theirs))
    total = np.sum(evaluate(entropy, {a: values[0], b: values[1]}.get))
    assert total - (special.gammaln(values[1]) if law.name == "Dirichlet" else 0) == pytest.approx(density.entropy)


def printed(model):
    return " ".join(model.explain().split())


def test_the_textbook_model_has_the_textbooks_updates_and_nothing_grander():
    text = printed(vmpdsl.compile(SPECS["one mean"]))
    for formula in (
        "log p1 = (1/v sum_i y_i) m + (-n/(2 v)) m^2 + constant",
        "q(m) = N(E[m], Var[m]) Var[m] = 1 / (1/100 + n E[1/v]) E[m] = Var[m] (E[1/v] sum_i y_i)",
        "q(v) = InvGamma(a, b) a = 2 + n/2 b = 1 + 1/2 sum_i E[(y_i - m)^2]",
        "E[(y_i - m)^2] = Var[m] + (y_i - E[m])^2",
    ):
        assert formula in text
    assert not any(word in text for word in ("Wishart", "vec(", "kron", "cell"))


def test_the_papers_updates_are_printed_with_its_algorithms():
    spec = "y_i ~ FPCGaussianLik(nu, zeta_i, sigsq_eps); nu ~ FPCGaussianPen(sigsq_mu, sigsq_psi[1:L])"
    text = printed(vmpdsl.compile(spec))
    for formula in (
        "E[1/sigsq_eps] sum_i kron(E[zeta_i~], C_i' y_i)",
        "-E[1/sigsq_eps]/2 sum_i vec(kron(E[zeta_i~ zeta_i~'], C_i' C_i))",
        "E[1/sigsq_eps] (-E[h_mu_psi_i] + E[V_psi]' C_i' y_i)",
        "inv(Cov[zeta_i]) = E[1/sigsq_eps] E[H_psi_i] + I",
        "kappa = 1 + sum_i T_i lambda = sum_i E[R_i] + E[1/a_eps]",
        "-vec(blockdiag(I_2/sigsq_beta, E[1/sigsq_psi[l]] I_K))/2",
        *(f"Algorithm {n} of Nolan" for n in (1, 2, 3)),
    ):
        assert formula in text


def test_no_letter_of_ours_is_one_of_the_users():
    names = ["η", "p", "q", "n", "x", "theta_1", "a", "b", "alpha", "w", "s", "f"]
    spec = f"y ~ Poisson(exp({' + '.join(f'{own} * t^{k}' for k, own in enumerate(names))})); "
    schedule = compile_source(Source("<spec>", spec + "; ".join(f"{own} ~ Normal(0, v)" for own in names)), {}).schedule
    letters = Labels(schedule).letters
    ours = [letters[role] for role in ROLES]
    assert len(set(ours)) == len(ours)
    assert {*ours, *letters.parameters("a b", "alpha beta")}.isdisjoint({*names, "eta", "theta", "v", "y", "t"})


def test_it_is_a_string_that_a_notebook_shows_as_mathematics():
    notes = vmpdsl.compile(SPECS["one mean"]).explain()
    assert isinstance(notes, str) and notes._repr_markdown_() == vmpdsl.compile(SPECS["one mean"]).explain("markdown")
    assert r"\mathrm{Var}\left[m\right]" in notes._repr_markdown_()


@pytest.mark.parametrize("name", library.models())
def test_each_factor_has_one_number_in_the_notes_and_in_the_graph(name):
    stages = compile_source(library.find(name), {})
    headings = dict(re.findall(r"^Factor (\d+): (\w+)", vmpdsl.load(name).explain(), re.M))
    targets = {str(far.number): near.label for near, far in diagram_of(stages).edges if far.fragment}
    assert headings.keys() == targets.keys() and all(targets[n].startswith(own) for n, own in headings.items())


ODD_NAMES = (
    "data 年齢; yᵢ ∼ Normal(μ(t) + ζᵢ @ ψ(t) + é__1 × 年齢 + input_x * t^2, σ²_ε); é__1 ~ Normal(0, 1); input_x ~"
    " Normal(0, _)"
)


COMPILED = ("fpca_negbin", "linear_mixed", "fpca_clusters", "fpca_skew_t", "fpca_image", "fpca_zero_inflated")
SHOWN = ("nested and crossed", "one mean", "a second predictor", "FPCGaussianPenalization")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("text", [ODD_NAMES, *(library.find(name).text for name in COMPILED), *map(SPECS.get, SHOWN)])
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
