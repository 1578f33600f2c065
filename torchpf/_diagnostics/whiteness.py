"""Tests whether the innovations are white, as they are if the model is right."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._inference.output import FilterOutput
from .._status import ModelError

_LAGS = 10  # the most autocorrelations that the test sums


class Whiteness(NamedTuple):
    """The count, moments and Ljung–Box test of one channel's innovations. With too few, `lags` is 0, the test NaN."""

    readings: int
    mean: float
    std: float
    lags: int
    statistic: float
    p_value: float


def whiteness(out: FilterOutput) -> list[Whiteness]:
    """Returns a test for each channel, or none if the sensor gives neither draws nor moments."""
    try:
        # Unlike the plain innovations, these quantile residuals are standard normal under any sensor.
        ranks = out.prediction.cdf(out._y)
        edge = torch.finfo(ranks.dtype).eps
        values = torch.special.ndtri(ranks.to("cpu", torch.float64).clamp(edge, 1 - edge))
    except (ModelError, NotImplementedError):
        try:
            values = out.innovations.to("cpu", torch.float64)
        except (ModelError, NotImplementedError):
            return []
    values = values.reshape(-1, *values.shape[-2:])[out.status.cpu().flatten() == 0]
    return [_ljung_box(channel) for channel in values.unbind(-1)]


def _ljung_box(values: Tensor) -> Whiteness:
    """Tests innovations `(B, T)`. A lag counts readings, skipping the missing, and never spans two sequences."""
    values = values.gather(1, values.isnan().int().argsort(dim=1, stable=True))
    seen = ~values.isnan()
    n, mean = int(seen.sum()), values.nanmean()
    centred = (values - mean).nan_to_num(0)
    variance = centred.square().sum() / n
    lags = max(0, min(_LAGS, n // 5, int(seen.sum(1).max()) - 1))
    statistic = p_value = values.new_tensor(torch.nan)
    if lags:
        terms = [(centred[:, k:] * centred[:, :-k]).sum().square() / seen[:, k:].sum() for k in range(1, lags + 1)]
        statistic = (n + 2) / n * torch.stack(terms).sum() / variance**2
        p_value = torch.special.gammaincc(statistic.new_tensor(lags / 2), statistic / 2)
    return Whiteness(n, float(mean), float(variance.sqrt()), lags, float(statistic), float(p_value))
