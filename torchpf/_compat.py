"""Keeps pickles loadable however the package's private layout changes.

A pickle normally names each class by the module that defines it. Here a class is instead stored as a key of `_STABLE`,
so a new pickle names no private module. The rest of this file reads the pickles of earlier releases, which did.
"""

import copyreg
import re
import sys
import types
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from ._algebra.projection import SOSProjection
from ._algebra.tables import Tables
from ._data.simulation import Simulation
from ._data.tables import Sequences
from ._diagnostics.table import Summary
from ._diagnostics.whiteness import Whiteness
from ._execution.backends import Compiler
from ._fitting.fit import History
from ._inference.heads import HeadsFilter
from ._inference.output import Moments
from ._inference.prediction import Prediction
from ._nn.layers import Standardise, _decay, _Network, _Readout
from ._nn.parametric import _Effects


@dataclass(frozen=True, eq=False)
class _StoredRule:
    """A quadrature rule of which an old pickle kept only the nodes and weights."""

    nodes: Tensor
    weights: Tensor

    def __call__(self, d: int) -> tuple[Tensor, Tensor]:
        return self.nodes, self.weights


# The private classes that a model or a result holds. `install` adds the public ones. Files store the keys, so a class
# may move or be renamed, but its key must stay.
_STABLE: dict[str, Any] = {
    "Compiler": Compiler,
    "HeadsFilter": HeadsFilter,
    "History": History,
    "Moments": Moments,
    "Prediction": Prediction,
    "Sequences": Sequences,
    "Simulation": Simulation,
    "Standardise": Standardise,
    "Summary": Summary,
    "Whiteness": Whiteness,
    "_Effects": _Effects,
    "_Network": _Network,
    "_Readout": _Readout,
    "_StoredRule": _StoredRule,
}

# What the pickles of ec9e42d and 5048588 name, by module. A name that is still there is left alone.
_OLD_PATHS = {
    "_algebra.monomials": "Generator GramMap Monomials",
    "_algebra.nodes": "Nodes",
    "_algebra.projection": "SOSProjection",
    "_algebra.quadrature": "Cubature GaussHermite",
    "_algebra.sparse": "SparseGrid",
    "_algebra.triangle": "Triangle _Pick",
    "_families.bounded": "BoundedFamily",
    "_families.flow": "Flow",
    "_families.gaussian": "GaussianFamily",
    "_families.gram": "GramFamily",
    "_families.gram_fit": "GramModel _line_search _newton_step",
    "_families.mixture.bending": "Stencil",
    "_families.mixture.family": "MixtureFamily",
    "_families.mixture.splitting": "Splitter",
    "_families.sos": "SOSFamily",
    "_families.statistics": "Statistics",
    "_filter.compiled": "Compiler",
    "_filter.heads.module": "HeadsFilter",
    "_filter.module": "ProjectionFilter",
    "_filter.output": "FilterOutput Moments",
    "_filter.prediction": "Prediction",
    "_filter.solver": "Solver",
    "_tools.fit": "History",
    "_tools.layers": "FilterLayer HybridDrift NeuralDiffusion Standardise _Network _Readout _decay",
    "_tools.parametric": "Parametric _Effects",
    "_tools.simulation": "Simulation",
    "_tools.summary_table": "Summary",
    "_tools.summary_whiteness": "Whiteness",
    "_tools.tables": "Sequences",
}
# The attributes that a pickle of ec9e42d lacks, with the values that give its behaviour.
_ADDED: dict[str, dict[str, Any]] = {
    "SDE": {"breaks": None, "jump": None, "_limits": None},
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
    torch.serialization.add_safe_globals([_new, (_STABLE["Solver"], "torchpf._filter.solver.Solver")])

    for name, added in _ADDED.items():
        _fill_in_on_load(_STABLE[name], added)
    _STABLE["MixtureFamily"].__setstate__ = _restore_mixture
    _STABLE["SOSProjection"].__setstate__ = _restore_projection
    _STABLE["SOSProjection"].__getstate__ = lambda self: _without_tables(nn.Module.__getstate__(self))
    known = _STABLE | _OLD_FAMILIES | {"_decay": _decay}
    for path, names in _OLD_PATHS.items():
        module = package
        for part in path.split("."):
            full_name = f"{module.__name__}.{part}"
            module = sys.modules.setdefault(full_name, types.ModuleType(full_name))
        for name in names.split():
            vars(module).setdefault(name, known.get(name, _Retired))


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


# The old attributes of each family that was rebuilt. A mixture reads those of its component.
_rebuilt = WeakIdKeyDictionary()


def _become(self: Any, family: Any, old: dict[str, Any]) -> None:
    """Turns the object that pickle has made into `family`, within the bounds that the old attributes hold, if any."""
    if "bounds" in old:
        sde = _STABLE["SDE"](_decay, 0.0, low=old["bounds"].low, high=old["bounds"].high)
        family = _STABLE["Flow"](sde, family).family
    self.__class__, self.__dict__ = type(family), dict(vars(family))
    _rebuilt[self] = old


class _OldGaussian:
    def __setstate__(self, old: dict[str, Any]) -> None:
        old.setdefault("_quadrature", _StoredRule(old["z"], old["weights"]))  # ec9e42d kept only the nodes
        _become(self, _STABLE["GaussianFamily"](old["d"], old["_quadrature"]), old)


class _OldGram:
    def __setstate__(self, old: dict[str, Any]) -> None:
        degree = int(re.findall(r"degree=(\d+)", old["signature"])[0])
        # The resolution was kept only through stiffness = constant / resolution⁴.
        resolution = ((3e-4 if old["d"] == 1 else 1e-3) / old["model"].stiffness) ** 0.25
        _become(self, _STABLE["GramFamily"](old["d"], degree, round(resolution, 12)), old)


class _OldSOS:
    def __setstate__(self, old: dict[str, Any]) -> None:
        z, volumes = old["z"], old["volumes"]  # volumes = weights · exp(|z|² / 2)
        weights = volumes.sign() * (volumes.abs().log() - z.square().sum(1) / 2).exp()
        rule = None if z is old["nodes"].z else _StoredRule(z, weights)
        _become(self, _STABLE["SOSFamily"](old["d"], old["degree"], old["statistics"].extra, rule), old)


def _restore_mixture(self: Any, stored: dict[str, Any]) -> None:
    """The class is still at its old path, so an old pickle is told apart by its component, which has been rebuilt."""
    if stored.get("component", self) in _rebuilt:
        old = _rebuilt[stored["component"]]
        _become(self, _STABLE["MixtureFamily"](stored["d"], stored["components"], old["_quadrature"]), old)
    else:
        vars(self).update(stored)


def _without_tables(attributes: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if not isinstance(value, Tables | _Retired)}


def _restore_projection(self: SOSProjection, stored: dict[str, Any]) -> None:
    SOSProjection.__init__(self, stored["d"], stored["r"], stored["margin"])
    nn.Module.__setstate__(self, _without_tables(stored))


_OLD_FAMILIES = {
    "GaussianFamily": _OldGaussian,
    "BoundedFamily": _OldGaussian,
    "GramFamily": _OldGram,
    "SOSFamily": _OldSOS,
}
