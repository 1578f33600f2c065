import numpy as np
import pytest
import torch
from matplotlib import pyplot

import torchpf as pf
from tests.support import close, ragged, well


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
