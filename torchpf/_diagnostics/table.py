"""What `summary` returns, and how it prints."""

import html
import math
import textwrap
from dataclasses import dataclass, field

from torch import Tensor

from .whiteness import Whiteness

_LEAST_P_VALUE = 0.01  # under this, divided by the number of channels, a channel's innovations are not white
_Table = list[list[str]]


@dataclass(eq=False, repr=False)
class Summary:
    """The estimates of a fitted model, and checks of the fit. It prints as a table.

    Attributes:
        estimate, std_error: By name, each a tensor shaped like its parameter.
        interval: By name, the lower and upper ends that hold the true value with probability `level`.
        names, covariance: The rows of the table, and their estimates' covariance in float64.
        log_likelihood: The total over the sequences that did not fail.
        unidentified: The entries that the data do not determine. Their standard errors are infinite.
        held: The networks and frozen parameters, which the standard errors take as known.
        at_maximum: If false, the standard errors do not hold.
        readings, parameters: How many values of y and how many trained parameters count in `aic` and `bic`.
        whiteness: For each channel, the test of its innovations.
        shrinkage: In a `Population`, for each random constant, 1 less the deviation of the sequences' estimated effects
            over its spread. Near 1, a sequence's readings say little of its own value.
        log_likelihood_error: The standard error of a population's integral, and otherwise 0.
        notes: What is printed under the table.
    """

    estimate: dict[str, Tensor]
    std_error: dict[str, Tensor]
    interval: dict[str, tuple[Tensor, Tensor]]
    level: float
    log_likelihood: float
    readings: int
    parameters: int
    at_maximum: bool
    unidentified: list[str]
    held: list[str]
    whiteness: list[Whiteness]
    notes: list[str]
    covariance: Tensor | None = None  # the defaults are for a summary that an earlier release stored
    shrinkage: dict[str, float] | None = None
    log_likelihood_error: float = 0.0
    _shape: tuple[Tensor, ...] | None = None  # the fields of a `Shape`
    _channels: tuple[str, ...] = ()
    _rows: list[tuple[str, float, float, float, float]] = field(default_factory=list)  # a label, and its `_cells`

    @property
    def names(self) -> list[str]:
        return [name for name, *_ in self._rows]

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return self.parameters * math.log(self.readings) - 2 * self.log_likelihood

    def __repr__(self) -> str:
        notes = "\n".join(textwrap.fill(note, 100, subsequent_indent="  ") for note in self.notes)
        return "\n\n".join(filter(None, [*map(_text, self._tables()), notes]))

    def _repr_html_(self) -> str:
        notes = (f"<p>{html.escape(note)}</p>" for note in self.notes)
        return "\n".join(["<div>", *map(_html, self._tables()), *notes, "</div>"])

    def _tables(self) -> list[_Table]:
        tail = 50 * (1 - self.level)
        estimates = [["Parameter", "Estimate", "Std. error", f"{tail:.6g}%", f"{100 - tail:.6g}%"]]
        estimates += [[label, *_cells(*numbers)] for label, *numbers in self._rows]
        criteria = (f"{x:.4f}" for x in (self.log_likelihood, self.aic, self.bic))
        fit = [["Log-likelihood", "AIC", "BIC", "Readings", "Parameters"]]
        fit.append([*criteria, str(self.readings), str(self.parameters)])
        if self.log_likelihood_error:
            fit[1][0] = f"{self.log_likelihood:.2f} ± {self.log_likelihood_error:.2f}"
        effects = [["Random effect", "Shrinkage"]]
        effects += [[name, "-" if math.isnan(x) else f"{x:.0%}"] for name, x in (self.shrinkage or {}).items()]
        channels = [["Innovations", "Mean", "Std.", "Lags", "Ljung-Box", "p", "White"]]
        for i, test in enumerate(self.whiteness):
            verdict = "no" if (p := test.p_value) < _LEAST_P_VALUE / len(self.whiteness) else "yes"
            result = ["-", "-", "untested"] if math.isnan(p) else [f"{test.statistic:.1f}", f"{p:.2g}", verdict]
            name = self._channels[i] if self._channels else f"channel {i}"
            channels.append([name, f"{test.mean:.2f}", f"{test.std:.2f}", str(test.lags), *result])
        return [table for table in (estimates, effects, fit, channels) if len(table) > 1]


def _cells(estimate: float, error: float, low: float, high: float) -> list[str]:
    if not math.isfinite(error):
        return [f"{estimate:.5g}", "not identified" if error > 0 else "-", "-", "-"]
    digits = 5 if abs(estimate) <= 1e3 * error else min(15, 2 + math.ceil(math.log10(abs(estimate) / (error or 1e-45))))
    return [f"{estimate:.{digits}g}", f"{error:.4g}", f"{low:.{digits}g}", f"{high:.{digits}g}"]


def _text(table: _Table) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    head, *body = ("   ".join([label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in table)
    return "\n".join([head, "-" * len(head), *body])


def _html(table: _Table) -> str:
    def row(tag: str, cells: list[str]) -> str:
        first, *rest = map(html.escape, cells)
        others = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
        return f'<tr><{tag} style="text-align: left">{first}</{tag}>{others}</tr>'

    body = "".join(row("td", cells) for cells in table[1:])
    return f"<table><thead>{row('th', table[0])}</thead><tbody>{body}</tbody></table>"
