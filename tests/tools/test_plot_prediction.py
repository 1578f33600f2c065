import numpy as np
import pytest
import scipy.stats
import torch

import torchpf as pf
from tests.support import NAN, Linear, close, ragged, well


def line(ax, index=0):
    return torch.tensor(np.array(ax.lines[index].get_data()))


@pytest.mark.parametrize(("free_run", "last"), [(False, 3), (True, 3), (False, 1)])
def test_the_line_and_band_are_the_kalman_filters_between_the_readings(free_run, last):
    system, (y, t) = Linear.random(), ragged()
    options = {"free_run": free_run, "until": t[1, last], "points": 9}
    ax = pf.plot_prediction(system.model(), y, t, t0=0, sequence=-2, channel=1, level=0.8, **options)
    (times, medians), band = line(ax), ax.collections[0].get_paths()[0].vertices
    assert set(t[1, :4].tolist()) < set(times.tolist())
    assert times.diff().max() <= (t[1, 3] - t[1, 0]) / 9
    close(line(ax, 1), torch.stack([t[1, :4], y[1, :4, 1]]), 0)
    for time, median in zip(times.tolist(), medians, strict=True):
        before = (t[1] < time) & (t[1] <= t[1, last]) & (not free_run)
        _, means, covariances, *_ = system.kalman([*y[1, before].tolist(), [NAN, NAN]], [*t[1, before].tolist(), time])
        h = torch.tensor(system.H[1])
        normal = scipy.stats.norm(h @ means[-1], (h @ covariances[-1] @ h + system.R[1, 1]).sqrt())
        ends = band[band[:, 0] == time, 1]
        close(torch.tensor([ends.min(), median, ends.max()]), normal.ppf([0.1, 0.5, 0.9]), 1e-7)


def integrator(jump=None, **options):
    sde, sensor = pf.SDE(lambda t, x, u: u + 0 * x, 0.1, jump=jump), pf.GaussianSensor(lambda t, x, u: x, 1.0)
    return pf.ProjectionFilter(sde, sensor, pf.Prior([0.0], 1.0), **options)


@pytest.mark.parametrize(
    ("hold", "inputs", "expected"),
    [
        ("constant", [[1.0], [3.0]], [0, 1, 2]),
        ("linear", [[1.0], [3.0]], [0, 1.5, 4]),
        ("linear", [2.0], [0, 2, 4]),
    ],
)
def test_inputs_run_between_the_rows_as_the_model_holds_them(hold, inputs, expected):
    ax = pf.plot_prediction(integrator(hold=hold), [[NAN], [5.0]], [0, 2], inputs=inputs, points=2)
    close(line(ax), [[0, 1, 2], expected], 1e-9)


def test_a_dose_is_not_repeated_and_a_sequence_keeps_its_own_prior():
    model, prior = integrator(lambda t, x, u: x + 10), pf.Prior([[0.0], [100.0]], 1.0)
    ax = pf.plot_prediction(model, torch.full((2, 3, 1), NAN), [0, 1, 2], inputs=[[0], [1]], prior=prior, sequence=1)
    close(line(ax), [[0, 1, 2], [100, 111, 122]], 1e-9)


def test_two_models_share_axes_and_any_family_is_drawn():
    y, t = ragged(1, (4, 2))
    ax = pf.plot_prediction(well(), y, t, points=0, label="one")
    assert pf.plot_prediction(well("gram"), y, t, points=0, label="two", ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().texts] == ["one", "readings", "two"]
    close(line(ax, 2), line(ax), 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "a filter"}, "model must be a ProjectionFilter"),
        ({"sequence": 2}, "sequence must be less than 2"),
        ({"sequence": 1}, "all padding"),
        ({"channel": 0.5}, "channel must be an integer"),
        ({"points": -1}, "points must be an integer"),
        ({"until": NAN}, "until must be one time"),
        ({"level": 90}, "between 0 and 1"),
        ({"t": [1.0, 0.0]}, "t decreases in sequence 0 at step 1"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    given = {"model": well(), "y": torch.zeros(2, 2, 1), "t": [[0, 1], [NAN, NAN]], "points": 2}
    with pytest.raises(ValueError, match=message):
        pf.plot_prediction(**given | options)
