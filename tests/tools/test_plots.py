import numpy as np
import pytest
import scipy.stats
import torch
from matplotlib import pyplot

import torchpf as pf
from tests.support import NAN, close, ragged, well


@pytest.fixture(params=["gaussian", "gram"])
def case(request):
    model, (y, t) = well(request.param), ragged(1, (4, 3))
    with torch.no_grad():
        yield model, y, t, model(y, t)
    pyplot.close("all")


def test_the_band_is_the_posteriors_and_leaves_out_padding(case):
    model, y, t, out = case
    ax = pf.plot_states(out, y, sequence=1, level=0.8)
    close(torch.tensor(ax.lines[0].get_ydata()), out.mean[1, :3, 0], 1e-12)
    close(torch.tensor(ax.lines[1].get_ydata()), y[1, :3, 0], 0)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(out.posterior.quantile(0.9)[1].max())
    assert len(pf.plot_states(model.smooth(y[0], t[0])).lines[0].get_xdata()) == 4


def test_the_density_is_drawn_as_the_posterior_gives_it(case):
    out, values = case[-1], torch.linspace(-2, 2, 30)
    density = out.posterior.marginal_density(0, values)[0]
    shade = pf.plot_density(out, values=values).collections[0].get_array()
    close(torch.tensor(np.array(shade)).T, density / density.amax(1, keepdim=True), 1e-10)


def test_calibration_counts_only_the_readings_there_are(case):
    line = pf.plot_calibration(case[-1]).lines[1]
    assert "5 readings" in line.get_label()
    assert line.get_ydata()[[0, -1]].tolist() == [0, 1]
    with pytest.raises(ValueError, match="state must be less than 1"):
        pf.plot_states(case[-1], state=1)


COV = np.array([[1.0, 0.3, -0.5], [0.3, 0.8, 0.2], [-0.5, 0.2, 1.5]]) / 4


@pytest.fixture
def unread():
    """The output of a filter that has only its prior to go by."""

    def run(prior, bounds=None, **options):
        sde, sensor = pf.SDE(lambda t, x: -x, 1.0, **bounds or {}), pf.GaussianSensor(lambda t, x: x[..., :1], 1.0)
        return pf.ProjectionFilter(sde, sensor, prior, **options)([[NAN], [NAN]], [0.0, NAN])

    yield run
    pyplot.close("all")


def mesh(ax):
    return np.array(ax.collections[0].get_coordinates()), np.array(ax.collections[0].get_array())


@pytest.mark.parametrize(("d", "degree", "tolerance"), [(3, 2, 1e-10), (2, 4, 0.02), (3, 4, 0.02)])
def test_the_joint_density_integrates_the_other_states_out(unread, d, degree, tolerance):
    mean, pair = np.arange(d) + 1.0, [d - 1, 0]
    points, z = mesh(pf.plot_joint(unread(pf.Prior(mean, cov=COV[:d, :d]), degree=degree), (-1, 0)))
    close(torch.tensor(z), scipy.stats.multivariate_normal(mean[pair], COV[np.ix_(pair, pair)]).pdf(points), tolerance)


def test_a_light_narrow_and_distant_mode_shows(unread):
    means, scales, weights = np.array([[0.0, 0, 0], [300, -200, 5]]), np.array([1, 1e-3]), [0.998, 0.002]
    out = unread(pf.Prior(means, cov=COV * scales[:, None, None], weights=weights), components=4)
    points, z = mesh(pf.plot_joint(out))
    normals = [scipy.stats.multivariate_normal(m[:2], s * COV[:2, :2]) for m, s in zip(means, scales, strict=True)]
    close(torch.tensor(z), sum(w * normal.pdf(points) for w, normal in zip(weights, normals, strict=True)), 1e-8)
    assert z[points[..., 0] > 200].max() == pytest.approx(0.002 * normals[1].pdf(means[1, :2]))
    edges, shade = mesh(pf.plot_density(out))
    assert shade[edges[1:, 0, 1] > 200].sum() / shade.sum() == pytest.approx(0.002)
    assert pf.plot_joint(out, limits=((-1, 2), (3, 4))).axis() == (-1, 2, 3, 4)


def test_the_joint_density_with_bounds_has_the_right_marginal(unread):
    prior = pf.Prior([[1.0, 0, 1], [3, 1, 2]], cov=COV, weights=[1, 2])
    out = unread(prior, {"low": [0, -np.inf, 0]}, components=2)
    points, z = mesh(pf.plot_joint(out, (0, 2), limits=((-1, 6), (-1, 8))))
    x, y = points[0, :, 0], points[:, 0, 1]
    logarithms = [(m, np.log1p(0.25 / m**2)) for m in (1, 3)]
    each = [scipy.stats.lognorm(v**0.5, scale=m * np.exp(-v / 2)).pdf(x) for m, v in logarithms]
    close(torch.trapezoid(torch.tensor(z), torch.tensor(y), dim=0), (each[0] + 2 * each[1]) / 3, 5e-3)


def test_a_mixtures_band_and_calibration_follow_its_modes(unread):
    prior = pf.Prior([[-5.0], [5.0]], 0.5, weights=[1, 1])
    band = pf.plot_states(unread(prior, components=2), level=0.5).collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((-5, 5))
    model = pf.ProjectionFilter(
        pf.SDE(lambda t, x: -x, 1.0), pf.GaussianSensor(lambda t, x: x, 0.3), prior, components=2
    )
    line = pf.plot_calibration(model(pf.simulate(model, [0.0], 500).y, [0.0])).lines[1]
    assert np.abs(line.get_ydata() - line.get_xdata()).max() < 0.08


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": (0, -2)}, "two different states"),
        ({"states": 1}, "two different states"),
        ({"states": (0, 2)}, "states must be less than 2"),
        ({"step": 1}, "step must be less than 1"),
        ({"limits": (0, 1)}, "limits must be"),
        ({"limits": ((0, 1), (1, 1))}, "limits must be"),
    ],
)
def test_a_bad_joint_plot_is_refused(unread, options, message):
    with pytest.raises(ValueError, match=message):
        pf.plot_joint(unread(pf.Prior([0.0, 0.0], 1.0)), **options)
