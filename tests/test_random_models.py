"""Random combinations of terms, plates and responses either give the right answers or are refused with a reason."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import graph_for, is_finite

import vmpdsl
from vmpdsl.posterior.variances import plan
from vmpdsl.vmp.gradients import gradient_errors
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import start
from vmpdsl.vmp.sweep import Sweep

# Each term: its text, its priors, and a true contribution that it can represent. UNIT is that of the data.
TERMS = [
    ("mu(t)", "", "sin(3 * t)"),
    ("nu_j(t)", "", "visit * t / 2"),
    ("f(age)", "f ~ Spline(s_f, K=5)", "cos(2 * age)"),
    ("p(t)", "p ~ Spline(s_p, K=5, period=1)", "sin(6.2832 * t) / 2"),
    ("x * beta(t)", "", "x * t"),
    ("arm * delta(t)", "", "(arm == 'b') * t"),
    ("b0", "b0 ~ Normal(0, 100 * UNIT^2)", "0.5 + 0 * t"),
    ("x * b1", "b1 ~ Normal(0, s_b1); s_b1 ~ InvGamma(2, 2 * UNIT^2)", "x / 2"),
    ("arm * b2", "b2 ~ Normal(0, 10 * UNIT^2)", "(arm == 'c') * 0.7"),
    ("c_j", "c_j ~ Normal(0, 10 * UNIT^2)", "visit / 3"),
    ("UNIT * log(1 + age)", "", "log(1 + age)"),
    ("zeta_i @ psi(t)", "", "z1 * cos(3 * t)"),
    ("xi_ij @ phi(t)", "", "z2 * t"),
    ("eta_i @ chi_j(t)", "eta_i ~ Normal(0, Omega); Omega ~ InvWishart(4, 2)", "z1 * t * visit / 2"),
    ("x * w_i * omega(age)", "w_i ~ Normal(m_w, 1); m_w ~ Normal(0, 1)", "x * z1 * age / 2"),
    ("u_i @ [1, t]", "u_i ~ Normal(0, Sigma); Sigma ~ HuangWand(A_u)", "z1 * (1 - t)"),
    ("v_ij", "v_ij ~ Normal(0, s_v); s_v ~ HalfT(3, 2 * UNIT)", "z2 / 2"),
    ("r_k", "r_k ~ Normal(0, s_r)", "sin(site) / 2"),
    ("a_i * load_j", "a_i ~ Normal(0, 1); load_j ~ Normal(UNIT, UNIT^2)", "z1 * (1 + visit) / 3"),
    ("g(t) * h(t)", "", None),
    ("d_i * e_ij * k(t)", "", None),
    ("exp(q(t)) + o(t)", "", None),
]
RESPONSES = [
    ("Normal({}, s)", lambda random, eta, _: random.normal(eta, 0.3)),
    ("Normal({}, s_j * (1 + age))", lambda random, eta, age: random.normal(eta, 0.3 * np.sqrt(1 + age))),
    ("Normal({}, 1 / tau_i); tau_i ~ Gamma(2, 0.18 * UNIT^2)", lambda random, eta, _: random.normal(eta, 0.3)),
    ("StudentT(4, {}, s_k)", lambda random, eta, _: eta + 0.3 * random.standard_t(4, len(eta))),
    ("Bernoulli(logistic({}), method=bound)", lambda random, eta, _: random.binomial(1, special.expit(eta))),
    ("Binomial(6, logistic({}))", lambda random, eta, _: random.binomial(6, special.expit(eta))),
    ("Poisson(exp({}))", lambda random, eta, _: random.poisson(np.exp(eta))),
    ("NegBinomial(exp({}), shape_j)", lambda random, eta, _: random.negative_binomial(5, 5 / (5 + np.exp(eta)))),
]
DERIVED = [  # for the seeds from 32
    ("StudentT(df, {}, s); df ~ Gamma(2, 0.1)", lambda random, eta, _: eta + 0.3 * random.standard_t(4, len(eta))),
    ("Normal({}, s_j, floor=-UNIT)", lambda random, eta, _: np.maximum(random.normal(eta, 0.3), -1)),
    ("Quantile({}, b)", lambda random, eta, _: random.laplace(eta, 0.2)),
    ("Normal({}, s); s ~ Gamma(1, 1 / UNIT^2)", lambda random, eta, _: random.normal(eta, 0.3)),
    ("Gamma(5, 5 * exp(-({})))", lambda random, eta, _: random.gamma(5, np.exp(eta) / 5)),
]


LATER = [  # for the seeds from 42
    ("Normal({}, exp(noise(t)))", lambda random, eta, _: random.normal(eta, 0.3)),
    (
        "SkewT(df, {}, scale, slant); df ~ Gamma(2, 0.1); slant ~ Normal(0, 1)",
        lambda random, eta, _: eta + 0.3 * random.standard_t(4, len(eta)),
    ),
    ("Normal({} + surface(t, age), s)", lambda random, eta, _: random.normal(eta, 0.3)),
    (
        "Normal({}, level[class_i]); class_i ~ Categorical(share); share[1:2] ~ Dirichlet(1)",
        lambda random, eta, _: random.normal(eta, np.where(np.arange(900) < 270, 0.45, 0.15)),
    ),
]


def draw(seed):
    random, rows = np.random.default_rng(seed), np.arange(900)
    ids = {"subject": rows // 45, "visit": rows // 15 % 3, "site": random.integers(0, 6, 900)}
    frame = pd.DataFrame(
        {**ids, "t": random.random(900), "age": random.random(900), "arm": np.array(list("abc"))[rows // 45 % 3]}
    )
    frame = frame.assign(
        x=random.normal(size=20)[rows // 45],
        z1=random.normal(size=20)[rows // 45],
        z2=random.normal(size=60)[rows // 15],
    )
    terms = [TERMS[n] for n in random.choice(len(TERMS), random.integers(1, 5), replace=False)]
    responses = RESPONSES if seed < 32 else DERIVED if seed < 42 else LATER
    response, sample = responses[seed % len(responses)]
    eta = sum((frame.eval(truth).to_numpy(dtype=float) for _, _, truth in terms if truth), np.zeros(900))
    frame["y"] = np.where(random.random(900) < 0.05, np.nan, sample(random, eta, frame["age"]))
    text = "\n".join([f"y ~ {response.format(' + '.join(term[0] for term in terms))}", *(term[1] for term in terms)])
    columns = [name for name, mark in (("x", "x *"), ("age", "age"), ("arm", "arm")) if mark in text]
    valid = all(term[2] for term in terms) and any("log(1 + age)" not in term[0] for term in terms)
    return f"data {', '.join(columns)}\n{text}" if columns else text, frame, eta, valid


IDS = ["subject", "visit", "site"]
NOISES = {"s": 0.09, "tau": 1 / 0.09, "shape": 5}


def compiled(text, unit=1):
    return vmpdsl.compile(text.replace("UNIT", str(unit)), L=2, K=6)


def rewritten(text, frame, unit):
    """The same data in another order, with other names, units and origins, wherever the model should not care."""
    frame = frame.sample(frac=1, random_state=0)
    frame = frame.assign(subject=frame["subject"] * 7 % 20, t=frame["t"] + 2010, y=frame["y"] * unit)
    if "1 + age" not in text:
        frame["age"] = 1e4 + 365 * frame["age"]
    if text.count("x *") == text.count("x * beta(t)") and ("mu(t)" in text or "nu_j(t)" in text):
        frame["x"] = 1e6 + 1e3 * frame["x"]
    return frame


@pytest.mark.parametrize("seed", range(50))
def test_a_random_model_is_fitted_rightly_or_refused(seed, monkeypatch):
    monkeypatch.setattr(plan, "_MOST_SECONDS", 1.5)  # the larger integrals over variances have tests of their own
    text, frame, eta, valid = draw(seed)
    try:
        model = compiled(text)
    except vmpdsl.Error as error:
        shares_scores = "class_i" in text and "r_k" in text  # so that no subject's class can be found alone
        assert (not valid or shares_scores) and str(error).startswith("<spec>:")
        return
    assert valid or "log(1 + age)" in text
    fit = model.fit(frame, id=IDS)
    assert fit.converged and is_finite(fit)

    link = special.logit if "logistic" in text else np.log if "exp(" in text.replace("exp(noise", "") else np.asarray
    estimate = link(fit.fitted["fitted"].to_numpy() / (6 if "Binomial(6" in text else 1))
    assert np.median(np.abs(estimate - eta)) < (0.12 if link is np.asarray else 0.55)
    for name in NOISES.keys() & fit.posterior.keys():
        found, truth = fit.posterior[name], NOISES[name]
        assert abs(np.mean((found.mean - truth) / found.sd)) * np.sqrt(np.size(found.sd)) < 4

    unit, columns = 1000 if link is np.asarray else 1, ["fitted", "lower", "upper"]
    changed = compiled(text, unit).fit(other := rewritten(text, frame, unit), id=IDS).fitted[columns] / unit
    widths = (fit.fitted["upper"] - fit.fitted["lower"]).to_numpy()[other.index, None]
    assert (np.abs(changed.to_numpy() - fit.fitted[columns].to_numpy()[other.index]) <= 0.02 * widths + 1e-12).all()

    again = fit.predict(frame).fitted[columns].to_numpy()[other.index]
    assert (np.abs(again - fit.fitted[columns].to_numpy()[other.index]) <= 0.02 * widths + 1e-12).all()
    alone, together = (fit.predict(own).fitted[columns][:45].to_numpy() for own in (frame[:45], frame[:400]))
    assert (np.abs(alone - together) <= 1e-3 * (together[:, 2:] - together[:, 1:2])).all()

    if "class_i" in text:  # tests/fragments/test_classes.py has the gradients of a mixture
        return
    graph, random = graph_for(text.replace("UNIT", "1"), frame, IDS, L=2, K=6), np.random.default_rng(seed)
    sweep = Sweep(graph)
    q = sweep(start(graph, RoughFit(graph), 0))
    assert (
        max(error for place in range(len(graph.fragments)) for error, _ in gradient_errors(graph, place, q, random))
        < 1e-3
    )
    bounds = [graph.elbo(q := sweep.update(node, q)) for node in graph.schedule.nodes * 3]
    assert np.diff(bounds).min() > -1e-6
