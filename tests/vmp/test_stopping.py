"""When a run is given up."""

from vmpdsl.vmp.stopping import falls_short


def test_a_run_is_given_up_only_once_its_gains_fall_and_cannot_add_up():
    assert falls_short([0, 10, 12], needed=100)
    assert not falls_short([0, 10, 12], needed=20)
    assert not falls_short([0, 1, 3], needed=100)
    assert not falls_short([0, 10], needed=1e9)
