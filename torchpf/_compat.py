"""Keeps pickles loadable however the package's private layout changes.

A pickle normally names each class by the module that defines it. Here a class is instead stored as a key of `_STABLE`,
so a new pickle names no private module. The rest of this file reads the pickles of earlier releases, which did.
"""

import copyreg
import sys
import types
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from ._algebra.projection import SOSProjection
from ._algebra.tables import Tables
from ._data.nonmem import DosedSequences
from ._data.simulation import PopulationSimulation, Simulation
from ._data.tables import Sequences
from ._diagnostics.profile import Profile
from ._diagnostics.table import Summary
from ._diagnostics.whiteness import Whiteness
from ._execution.runners import Compiler
from ._fitting.history import History
from ._inference.heads import HeadsFilter
from ._inference.output import Moments
from ._inference.prediction import Prediction, SomeRows
from ._inference.smoothed_output import SmoothedOutput
from ._nn.layers import Standardise, _decay, _Network, _Readout
from ._nn.parametric import Shared, _Effects
from ._population.effects import Correlations, Spreads
from ._population.state import PopulationState


@dataclass(frozen=True, eq=False)
class _StoredRule:
    """A quadrature rule of which an old pickle kept only the nodes and weights."""

    nodes: Tensor
    weights: Tensor

    def __call__(self, d: int) -> tuple[Tensor, Tensor]:
        return self.nodes, self.weights


# The private classes that a model or a result holds. `install` adds the public ones.
_IN_MODELS = Compiler, HeadsFilter, Standardise, _Effects, _Network, _Readout, _StoredRule
_IN_RESULTS = (
    DosedSequences,
    History,
    Moments,
    Prediction,
    Profile,
    Sequences,
    Simulation,
    SmoothedOutput,
    SomeRows,
    Summary,
    Whiteness,
)
_IN_POPULATIONS = Correlations, PopulationSimulation, PopulationState, Shared, Spreads
# Files store the keys. So a class may move, but one that is renamed must keep its old key here too.
_STABLE: dict[str, Any] = {cls.__name__: cls for cls in (*_IN_MODELS, *_IN_RESULTS, *_IN_POPULATIONS)}

# What the pickles of ec9e42d and 5048588 name, as module:names. A name that is still there is left alone.
_OLD_PATHS = """
    _algebra.monomials:Generator,GramMap,Monomials  _algebra.nodes:Nodes  _algebra.projection:SOSProjection
    _algebra.quadrature:Cubature,GaussHermite  _algebra.sparse:SparseGrid  _algebra.triangle:Triangle,_Pick
    _families.bounded:BoundedFamily  _families.flow:Flow  _families.gaussian:GaussianFamily
    _families.gram:GramFamily  _families.gram_fit:GramModel,_line_search,_newton_step
    _families.mixture.bending:Stencil  _families.mixture.family:MixtureFamily  _families.mixture.splitting:Splitter
    _families.sos:SOSFamily  _families.statistics:Statistics
    _filter.compiled:Compiler  _filter.heads.module:HeadsFilter  _filter.module:ProjectionFilter
    _filter.output:FilterOutput,Moments  _filter.prediction:Prediction  _filter.solver:Solver
    _tools.layers:FilterLayer,HybridDrift,NeuralDiffusion,Standardise,_Network,_Readout,_decay
    _tools.fit:History  _tools.parametric:Parametric,_Effects  _tools.simulation:Simulation  _tools.tables:Sequences
    _tools.summary_table:Summary  _tools.summary_whiteness:Whiteness
"""
# The attributes that a pickle of ec9e42d lacks, with the values that give its behaviour.
_ADDED: dict[str, dict[str, Any]] = {
    "SDE": {"breaks": None, "jump": None, "doses": None, "_limits": None},
    "GaussianSensor": {"low": None, "high": None},
    "Prior": {"weights": None},
    "ProjectionFilter": {"hold": "constant"},
}


def install(package: types.ModuleType) -> None:
    """Gives the package's classes their stored names, and makes the old module paths importable."""
    # FilterState names itself, because `torch.load(weights_only=True)` must find its class.
    public = {name: getattr(package, name) for name in package.__all__ if name != "FilterState"}
    _STABLE.update({name: value for name, value in public.items() if isinstance(value, type)})
    for cls in _STABLE.values():
        copyreg.pickle(cls, _reduce)
    for name, function in {"_new": _new, "_call": _call, "_decay": _decay}.items():
        function.__module__, function.__qualname__ = package.__name__, name
        setattr(package, name, function)
    torch.serialization.add_safe_globals([_new, History, (_STABLE["Solver"], "torchpf._filter.solver.Solver")])

    for name, added in _ADDED.items():
        _fill_in_on_load(_STABLE[name], added)
    _STABLE["MixtureFamily"].__setstate__ = _restore_mixture
    _STABLE["SOSProjection"].__setstate__ = _restore_projection
    _STABLE["SOSProjection"].__getstate__ = lambda self: _without_tables(nn.Module.__getstate__(self))
    for entry in _OLD_PATHS.split():
        module, (path, names) = package, entry.split(":")
        for part in path.split("."):
            full_name = f"{module.__name__}.{part}"
            module = sys.modules.setdefault(full_name, types.ModuleType(full_name))
        for name in names.split(","):
            today = _STABLE.get(name, getattr(package, name, _Retired))
            vars(module).setdefault(name, _OldFamily if name.endswith("Family") else today)


def _new(name: str, *arguments: Any) -> Any:
    return _STABLE[name].__new__(_STABLE[name], *arguments)


def _call(name: str, *arguments: Any) -> Any:
    return _STABLE[name](*arguments)


def _reduce(value: Any) -> tuple[Any, ...]:
    """The value's own recipe for `pickle` and `copy`, with its class replaced by the class's stored name."""
    names = {cls: name for name, cls in _STABLE.items()}
    function, arguments, *state = value.__reduce_ex__(2)
    if function is copyreg.__newobj__:  # type: ignore[attr-defined]
        return _new, (names[type(value)], *arguments[1:]), *state
    return (_call, (names[function], *arguments), *state) if function in names else (function, arguments, *state)


def _fill_in_on_load(cls: Any, added: dict[str, Any]) -> None:
    restore = cls.__setstate__

    def restore_and_fill_in(self: nn.Module, stored: dict[str, Any]) -> None:
        restore(self, stored)
        vars(self).update({name: value for name, value in added.items() if not hasattr(self, name)})

    cls.__setstate__ = restore_and_fill_in


class _Retired:
    """Stands in for a private helper of an old family, which is built afresh and has no use for it."""


_rebuilt = WeakIdKeyDictionary()  # each family that was rebuilt, with its old attributes


class _OldFamily:
    """What pickle makes for an old family. Once it has its attributes, it turns into today's family."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        if "component" in old:  # a mixture, whose rule and bounds were its Gaussian's
            old = _rebuilt[old["component"]] | old
        family = _built_from(old)
        if "bounds" in old:
            sde = _STABLE["SDE"](_decay, 0.0, low=old["bounds"].low, high=old["bounds"].high)
            family = _STABLE["Flow"](sde, family).family
        self.__class__, self.__dict__ = type(family), dict(vars(family))
        _rebuilt[self] = old


def _built_from(old: dict[str, Any]) -> Any:
    """Today's family, from the constructor's arguments as an old family's attributes give them away."""
    name, d = old["signature"].partition("(")[0], old["d"]
    if name == "GramFamily":
        degree = int(old["signature"].rpartition("=")[-1].rstrip(")"))
        resolution = ((3e-4 if d == 1 else 1e-3) / old["model"].stiffness) ** 0.25  # stiffness ∝ 1 / resolution⁴
        return _STABLE[name](d, degree, round(resolution, 12))
    if name == "SOSFamily":
        z, volumes = old["z"], old["volumes"]  # volumes = weights · exp(|z|² / 2), unless z is the default grid
        weights = volumes.sign() * (volumes.abs().log() - z.square().sum(1) / 2).exp()
        rule = None if z is old["nodes"].z else _StoredRule(z, weights)
        return _STABLE[name](d, old["degree"], old["statistics"].extra, rule)
    rule = old.get("_quadrature", _StoredRule(old["z"], old["weights"]))  # ec9e42d kept only the nodes and weights
    return _STABLE[name](d, old["components"], rule) if name == "MixtureFamily" else _STABLE[name](d, rule)


def _restore_mixture(self: Any, stored: dict[str, Any]) -> None:
    """The class is still at its old path, so an old pickle is told apart by its component, which has been rebuilt."""
    if stored.get("component", self) in _rebuilt:
        _OldFamily.__setstate__(self, stored)
    else:
        vars(self).update(stored)


def _without_tables(attributes: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if not isinstance(value, Tables | _Retired)}


def _restore_projection(self: SOSProjection, stored: dict[str, Any]) -> None:
    SOSProjection.__init__(self, stored["d"], stored["r"], stored["margin"])
    nn.Module.__setstate__(self, _without_tables(stored))
