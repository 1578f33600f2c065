"""Tests whether the innovations are white, as they are if the model is right."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._inference.output import FilterOutput
from .._status import ModelError

_LAGS = 10  # the most autocorrelations that the test sums
_ENOUGH_PAIRS = 50  # for an autocorrelation to be near enough to normal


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
        ranks = out.prediction.cdf(out._accepted)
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
    lengths, terms = seen.sum(1), []
    for lag in range(1, _LAGS + 1):
        # In a ragged panel only the longer sequences reach a lag, so they alone give its variance. It is left out if
        # they have too few pairs: a sum of a few products has far heavier tails than a normal.
        reach = lengths > lag
        count, pairs = int(lengths[reach].sum()), int(seen[:, lag:].sum())
        if count < 5 * lag or pairs < min(_ENOUGH_PAIRS, count / 2):
            break
        correlation = (centred[:, lag:] * centred[:, :-lag]).sum() / centred[reach].square().sum()
        terms.append(count * (count + 2) * correlation**2 / pairs)
    statistic = p_value = values.new_tensor(torch.nan)
    if terms:
        statistic = torch.stack(terms).sum()
        p_value = torch.special.gammaincc(statistic.new_tensor(len(terms) / 2), statistic / 2)
    return Whiteness(n, float(mean), float(variance.sqrt()), len(terms), float(statistic), float(p_value))
