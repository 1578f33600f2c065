"""Sequences that join a batch, and those that bad data take out of it."""

import math

import pytest
import torch

import torchpf as pf
from tests.support import FIXED, NAN, ROOT, close, gradients, well
from tests.test_manual import code


def model_of(kind, on_failure="mask"):
    if kind == "heads":
        return pf.FilterLayer(1, 4, heads=2, inputs=1, on_failure=on_failure).filter
    return well(on_failure=on_failure, **{"fixed": {"solver": FIXED}, "mixture": {"family": "mixture"}}.get(kind, {}))


@pytest.mark.parametrize("kind", ["eager", "mixture", "heads"])
def test_joined_states_go_on_as_they_would_apart(kind):
    model, y, u = model_of(kind), 0.3 * torch.randn(3, 2, 1), torch.randn(3, 2, 1)
    old, new = model(y[:2], [0.0, 0.3], inputs=u[:2]).state, model(y[2], [0.4, 0.5], inputs=u[2]).state
    out = model(y, [0.6, 0.9], inputs=u, state=pf.FilterState.cat([old, old[:0], new]))
    close(out.mean[:2], model(y[:2], [0.6, 0.9], inputs=u[:2], state=old).mean, 1e-9)
    close(out.mean[2], model(y[2], [0.6, 0.9], inputs=u[2], state=new).mean, 1e-9)


def test_unlike_states_are_not_joined():
    state = well()([[0.0]], [0.0]).state
    for others, message in (
        ([state, well("gram")([[0.0]], [0.0]).state], "GramFamily"),
        ([state, well()([[0.0]], [0.0], inputs=[1.0]).state], "1 inputs"),
        ([state, state.density], "Entry 1"),
        ([], "at least one"),
        (state, "a list"),
    ):
        with pytest.raises(ValueError, match=message):
            pf.FilterState.cat(others)


@pytest.mark.parametrize("kind", ["eager", "fixed", "heads"])
@pytest.mark.parametrize(
    ("name", "step", "value", "message"),
    [
        ("y", 2, math.inf, "y is infinite in sequence 1"),
        ("t", 2, 0.55, "t decreases in sequence 1"),
        ("t", 0, 0.1, "t starts before the state's time in sequence 1"),
        ("inputs", 1, NAN, "inputs is not finite in sequence 1"),
    ],
)
def test_a_late_or_infinite_reading_fails_only_its_own_sequence(kind, name, step, value, message):
    model = model_of(kind)
    good = {"y": torch.randn(3, 4, 1), "t": torch.linspace(0.5, 0.8, 4).repeat(3, 1), "inputs": torch.randn(3, 4, 1)}
    state = model(good["y"][:, :1], [0.3], inputs=good["inputs"][:, 0]).state.detach()
    bad = good | {name: good[name].clone()}
    bad[name][1, step] = value
    with pytest.warns(pf.FilterWarning, match=f"1 of 3 sequences failed.*{message}"):
        out, smoothed = model(**bad, state=state), model.smooth(**bad, state=state, at=[0.65])
    right = model(**good, state=state)
    assert out.status.tolist() == out.state.status.tolist() == smoothed.status.tolist() == [0, 10, 0]
    assert out.log_likelihood[1] == 0
    assert out.mean[1, step:].isnan().all()
    assert smoothed.mean.isnan().flatten(1).all(1).tolist() == [False, True, False]
    close(out.t, bad["t"], 0)
    close(out.mean[::2], right.mean[::2], 1e-12)
    close(out.mean[1, :step], right.mean[1, :step], 1e-12)
    close(gradients(out.log_likelihood.sum(), model), gradients(right.log_likelihood[::2].sum(), model), 1e-10)
    with pytest.raises(ValueError, match=message):
        model_of(kind, "raise")(**bad, state=state)


def test_a_fault_that_is_not_one_sequences_own_still_raises():
    model, y = well(on_failure="mask"), torch.tensor([[[0.0], [math.inf]], [[0.0], [0.0]]])
    with pytest.raises(ValueError, match="t decreases"):
        model(y, [1.0, 0.0])
    with pytest.raises(ValueError, match="inputs must have shape"):
        model(y, [0.0, 1.0], inputs=torch.zeros(5, 1))


def test_times_past_a_refused_reading_have_no_moments():
    with pytest.warns(pf.FilterWarning, match="1 of 1"):
        out = well(on_failure="mask")([[0.0], [math.inf]], [0.0, 1.0], at=[0.0, 2.0])
    assert out.mean.isnan().flatten().tolist() == [False, True]


def test_the_manuals_tracker_holds_each_target_under_one_name_and_confirms_no_clutter():
    exec(code(ROOT / "docs" / "how-to" / "tracking.md"), names := {})
    truth, scans = names["scene"](5)
    scans[15] = 15.0, torch.zeros(0, 2)
    owners = set()
    for j, found in list(enumerate(names["track"](scans)))[10:]:
        distance, target = torch.cdist(torch.stack([*found.values()])[:, :2], truth[:, j, :2]).min(1)
        assert sorted(target.tolist()) == [0, 1, 2, 3, 4]
        assert distance.max() < 2
        owners |= set(zip(found, target.tolist(), strict=True))
    assert len(owners) == 5
