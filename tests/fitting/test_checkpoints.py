"""A fit goes on from its own checkpoint, and from no other file."""

import numpy as np
import pandas as pd
import pytest
from cases import case
from support import ROOT, split

import vmpdsl


def test_a_fit_resumes_from_its_checkpoint(tmp_path):
    (model, frame, _), path = case("fpca"), tmp_path / "checkpoint"

    def interrupt(sweep, gap):
        if sweep == 30:
            raise KeyboardInterrupt

    whole = model.fit(frame, plain=True)
    with pytest.raises(KeyboardInterrupt):
        model.fit(frame, plain=True, checkpoint=path, progress=interrupt)
    with pytest.raises(vmpdsl.Error, match="not a checkpoint of this model and these data"):
        model.fit(frame[1:], checkpoint=path)
    seen = []
    resumed = model.fit(frame, plain=True, checkpoint=path, progress=lambda sweep, gap: seen.append(sweep))
    assert seen[0] == 30 and not path.exists()
    assert resumed.elbo[:100] == pytest.approx(whole.elbo[:100], abs=1e-8)
    assert np.diff(resumed.elbo[:100]).min() > 0  # a sweep that lowered the bound would repeat the last value


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda f: f.assign(x=f["x"].mask(f["id"] == 1, "c")), {}, "the rows"),
        (lambda f: f.assign(x=f["x"].replace("c", "d")), {}, "their levels"),
        (lambda f: f.assign(x=f["x"].replace("a", "A")), {}, "their levels"),
        (lambda f: f.assign(id=f["id"] + 1), {}, "the rows"),
        (lambda f: f.assign(t=f["t"] + pd.Timedelta(days=7)), {}, "the unit of time"),
        (lambda f: f, {"share": 0.5}, "the options"),
        (lambda f: f, {"starts": 2}, "the options"),
    ],
)
def test_any_change_of_meaning_is_refused(change, options, words, tmp_path):
    (model, frame, _), path = case("fosr"), tmp_path / "checkpoint"
    frame = frame.assign(t=pd.Timestamp("2024-01-01") + pd.to_timedelta((100 * frame["t"]).round(), "D"))
    model.fit(frame, checkpoint=path, max_sweeps=2)
    before = path.read_bytes()
    with pytest.raises(vmpdsl.Error, match=f"not a checkpoint of this model and these data.*{words}"):
        model.fit(change(frame), checkpoint=path, **options)
    assert path.read_bytes() == before
    assert model.fit(frame, checkpoint=path, tol=1e-3).converged and not list(tmp_path.iterdir())


def test_in_partitions_every_curve_counts_and_not_only_the_pilots(tmp_path, monkeypatch):
    (model, frame, _), path = case("fosr", curves=160), tmp_path / "checkpoint"
    split(monkeypatch)
    first = model.fit(frame, checkpoint=path, max_sweeps=2)
    for curve in range(4):  # in the pilot or not
        with pytest.raises(vmpdsl.Error, match="a change in the rows"):
            model.fit(frame.assign(y=frame["y"] + (frame["id"] == curve)), checkpoint=path)
    assert model.fit(frame, checkpoint=path).elbo[:2].tolist() == first.elbo.tolist()


def test_a_file_that_is_no_sound_checkpoint_is_left_alone(tmp_path):
    (model, frame, _), path = case("fpca"), tmp_path / "checkpoint"
    model.fit(frame, checkpoint=path, max_sweeps=2)
    for content in (path.read_bytes()[:999], b"my notes", (ROOT / "tests/storage/saved/format_1/fit.npz").read_bytes()):
        path.write_bytes(content)
        with pytest.raises(vmpdsl.Error, match="not a checkpoint, or is damaged"):
            model.fit(frame, checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(vmpdsl.Error, match="the checkpoint cannot be written"):
        model.fit(frame, checkpoint=path / "under a file", progress=lambda *_: pytest.fail("the fit began"))
