"""Stepping through a fit."""

import pytest
from cases import case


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
