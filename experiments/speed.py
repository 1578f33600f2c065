"""torchpf against cd-dynamax on the same data: its defaults against the peer's best setting for an accuracy."""

from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

import torchpf as pf

from .shared import harness
from .shared.speed_cases import Case, count_points, is_here, make, time_torchpf
from .shared.speed_peer import time_drift, time_peer
from .shared.timing import Timing, isolated

_KINDS = "UKF", "EKF"
_FINE = "Tsit5", 16


@dataclass(frozen=True)
class Config:
    models: list[str]  # "lorenz" or "mlp"
    batch: int
    steps: int
    repeats: int
    accuracies: list[float]  # mean absolute errors of the log-likelihood a step
    our_settings: list[str]  # each a method and its steps an interval, as in "rk4 × 2"
    peer_settings: list[str]  # likewise, with diffrax's solvers
    tolerances: list[float] = field(default_factory=lambda: [1e-3, 1e-4, 1e-6])  # of the default solver, beside its own
    figure: str = "results/speed.png"
    device: str = "cpu"  # torchpf's, such as "cuda". The peer runs wherever JAX puts it.
    warm_up: float = 10  # seconds of calls before either side is timed at batch 1, in which torchpf builds code for it


class _Result(NamedTuple):
    warm: float
    error: float


def run(config: Config) -> None:
    if set(config.models) - {"lorenz", "mlp"}:
        raise harness.InputError(f'models must be "lorenz" or "mlp", but is {config.models}.')
    if not is_here(config.device):
        print(f"Skipped: torch finds no device {config.device!r} here, so nothing was timed.")
        return
    if find_spec("cd_dynamax") is None:
        raise harness.InputError('The peer is not installed. Run: pip install -e ".[peers]"')
    if config.device != "cpu":
        print(f"torchpf runs on {config.device}, and the peer wherever JAX puts it. Added MB is the host's memory.")
    figure, axes = harness.subplots(1, len(config.models), width=5.5, height=4)
    for name, ax in zip(config.models, axes, strict=True):
        _Comparison(name, config).run(ax)
    harness.save(figure, config.figure)


def _parse(setting: str) -> tuple[str, int]:
    method, _, steps = setting.partition(" × ")
    if not steps.isdecimal():
        raise harness.InputError(f'A setting must read like "rk4 × 2", but one is {setting!r}.')
    return method, int(steps)


class _Comparison:
    """Each filter is judged against its own fine run: they turn their nodes differently, and the EKF has none."""

    def __init__(self, name: str, config: Config) -> None:
        self.name, self.config = name, config
        self.case = make(name, config.batch, config.steps)._replace(device=config.device)
        self.fine = {kind: isolated(time_peer, self.case, kind, _FINE, False, 0) for kind in _KINDS}
        self.fine["torchpf"] = time_torchpf(self.case, pf.Solver("dopri5", rtol=1e-9, atol=1e-9), False, False, 0)

    def run(self, ax: Any) -> None:
        config = self.config
        harness.row("Model", "Batch", "Filter", "Error a step", "Seconds", "First call", "Added MB")
        theirs = {(kind, setting): self.peer(kind, setting) for kind in _KINDS for setting in config.peer_settings}
        fixed = {setting: self.ours(setting) for setting in config.our_settings}
        default, tuned = self.ours("default"), [self.ours(tolerance) for tolerance in config.tolerances]
        eager = self.ours("default", compiled=False)
        ratios = {f"eager, against the {kind}'s defaults": self.peer(kind, None).warm / eager.warm for kind in _KINDS}
        for index, accuracy in enumerate(config.accuracies):
            best, own = _fastest(theirs, accuracy), _fastest(fixed, accuracy)
            if best is None or own is None or not default.error <= accuracy:
                print(f"{self.name}: one side has no setting that reaches {accuracy:g}.")
                continue
            against = f"at {accuracy:g} against the {' with '.join(best)}"
            ratios[f"default, {against}"] = theirs[best].warm / default.warm
            ratios[f"{own}, {against}"] = theirs[best].warm / fixed[own].warm
            if index == 0:
                alone = self.peer(best[0], best[1], batch=1).warm
                ratios |= {f"{x}, batch 1, {against}": alone / self.ours(x, batch=1).warm for x in ("default", own)}
        for label, ratio in ratios.items():
            print(f"{self.name}, {label}: the peer takes {ratio:.2f} times as long as torchpf.", flush=True)

        points = count_points(self.case)
        limit = isolated(time_drift, self.case, points, config.repeats)
        print(f"{self.name}: the drift alone, at the default solver's {points:,} states, takes {limit:.3g} s.")
        print(f"{self.name}: the EKF's fine run is {self._error(self.fine['EKF'], 'UKF'):.0e} a step from the UKF's.")
        for kind in _KINDS:
            _draw(ax, [result for key, result in theirs.items() if key[0] == kind], "s", f"cd-dynamax, {kind}")
        _draw(ax, list(fixed.values()), "^", "torchpf, fixed steps")
        _draw(ax, sorted([default, *tuned]), "o-", "torchpf, by tolerance")
        _draw(ax, [default], "k*", "torchpf, default", markersize=13)
        ax.axvline(limit, color="grey", linestyle=":", label="the default's drifts alone")
        ax.set(title=self.name, xlabel="seconds for loss and gradient", ylabel="error of the log-likelihood a step")
        ax.legend(fontsize="small")

    def peer(self, kind: str, setting: str | None, batch: int | None = None) -> _Result:
        """At its defaults if there is no setting."""
        parsed, repeats = (None, 2) if setting is None else (_parse(setting), self._repeats(batch))
        timing = isolated(time_peer, self._first(batch), kind, parsed, True, repeats)
        return self._report(f"{kind}, {setting or 'defaults'}", timing, kind)

    def ours(self, setting: str | float, batch: int | None = None, compiled: bool = True) -> _Result:
        """A number is a tolerance."""
        if not isinstance(setting, str):
            solver = pf.Solver(rtol=setting, atol=setting)
        else:
            solver = pf.Solver() if setting == "default" else pf.Solver(_parse(setting)[0], steps=_parse(setting)[1])
        timing = isolated(
            time_torchpf, self._first(batch), solver, compiled, True, self._repeats(batch) if compiled else 2
        )
        return self._report(f"{'compiled' if compiled else 'eager'}, {setting}", timing, "torchpf")

    def _first(self, batch: int | None) -> Case:
        return self.case._replace(y=self.case.y[:batch], warm_up=self.config.warm_up if batch == 1 else 0)

    def _repeats(self, batch: int | None) -> int:
        return self.config.repeats * (10 if batch == 1 else 1)

    def _error(self, timing: Timing, kind: str) -> float:
        found = timing.log_likelihood
        return np.abs(found - self.fine[kind].log_likelihood[: len(found)]).mean().item() / self.config.steps

    def _report(self, label: str, timing: Timing, kind: str) -> _Result:
        error = self._error(timing, kind)
        cells = f"{error:.1e}", f"{timing.warm:.3g}", f"{timing.first:.1f}", f"{timing.memory:.0f}"
        harness.row(self.name, len(timing.log_likelihood), label, *cells)
        return _Result(timing.warm, error)


def _fastest(results: dict[Any, _Result], accuracy: float) -> Any:
    accurate = [setting for setting, result in results.items() if result.error <= accuracy]
    return min(accurate, key=results.__getitem__, default=None)


def _draw(ax: Any, results: list[_Result], style: str, label: str, **options: Any) -> None:
    ax.loglog(*zip(*results, strict=True), style, label=label, **options)


if __name__ == "__main__":
    harness.main(run, Config)
