"""Stepping through a fit."""

import numpy as np
import pytest
from cases import case

import vmpdsl


@pytest.mark.parametrize("name", ["fpca", "linear_mixed"])
def test_steps_are_the_plain_sweeps(name):
    model, frame, _ = case(name)
    frame["t"] -= frame["t"][frame["y"].notna()].mean()  # a fit centres its covariates, and steps take them as they are
    stepper = model.steps(frame)
    sweeps = [stepper.sweep() for _ in range(4)]
    assert [steps[-1].bound for steps in sweeps] == pytest.approx(model.fit(frame, plain=True, max_sweeps=4).elbo)
    for step in sweeps[-1]:
        assert step.gain > -1e-9
        for n in (0, 1):
            assert sum(message.natural[n] for message in step.messages) == pytest.approx(
                step.q.natural[n], rel=1e-6, abs=1e-6
            )


@pytest.mark.parametrize("name", ["fpca_multilevel", "fpca_binary"])
def test_a_step_shows_a_message_from_each_of_its_factors(name):
    model, frame, naming = case(name)
    stepper = model.steps(frame, **naming)
    (step,) = (step for step in stepper.sweep() if step.node.startswith("mu, psi"))
    assert [message.factor.split()[0].split("[")[0] for message in step.messages[1:]] == step.node.split(", ")
    assert "mu, psi" in repr(stepper)


def test_a_printed_step_shows_its_messages_and_the_new_q():
    model = vmpdsl.compile("y ~ Normal(m, v); m ~ Normal(0, 100); v ~ InvGamma(2, 1)")
    y = np.array([1.0, 2.0, 6.0])
    of_m, of_v = model.steps({"y": y}).sweep()
    squares = ((y - of_m.q.mean) ** 2).sum() + 3 * of_m.q.sd**2
    assert str(of_v).splitlines()[:-1] == [
        "Update of q(v)",
        "  from factor 1, y ~ Normal(m, v)",
        "      on log v: -1.5",
        f"      on 1/v: {-squares / 2:.5g}",
        "  from factor 3, v ~ InvGamma(2, 1)",
        "      on log v: -3",
        "      on 1/v: -1",
        f"  q(v) = InvGamma(3.5, {1 + squares / 2:.5g}), with mean {(1 + squares / 2) / 2.5:.5g}",
    ]


def test_a_mixtures_first_step_is_bayes_rule_for_each_row():
    y = np.array([0.0, 0.5, 1.0, 1.4, 3.0, 3.5])
    stepper = vmpdsl.compile("y_i ~ Normal(m[c_i], 1); m ~ Normal(0, 9); c_i ~ Categorical([0.7, 0.3])").steps({"y": y})
    m = stepper.q["m"]
    weights = [0.7, 0.3] * np.exp(-((y[:, None] - m.mean) ** 2 + m.sd**2) / 2)
    assert next(stepper).q.mean == pytest.approx(weights / weights.sum(axis=1, keepdims=True))


@pytest.mark.parametrize("name", ["fpca_clusters", "gaussian_mixture"])
def test_with_classes_too_a_q_is_the_sum_of_its_messages(name):
    model, frame, _ = case(name)
    for step in model.steps(frame).sweep():
        assert step.gain > -1e-9
        assert sum(message.natural[0] for message in step.messages) == pytest.approx(step.q.natural[0], rel=1e-6)
