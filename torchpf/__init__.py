"""Continuous-discrete projection filters in PyTorch."""

import sys as _sys

from . import _compat
from ._algebra.projection import SOSProjection
from ._algebra.quadrature import Cubature, GaussHermite
from ._algebra.sparse import SparseGrid
from ._data.files import read_table
from ._data.nonmem import from_nonmem
from ._data.simulation import simulate
from ._data.tables import collate, from_table
from ._diagnostics.density import log_density
from ._diagnostics.plot_prediction import plot_prediction
from ._diagnostics.plots import plot_calibration, plot_density, plot_joint, plot_states
from ._diagnostics.predictive import Predictive
from ._diagnostics.predictive_check import plot_predictive_check
from ._diagnostics.profile import profile
from ._diagnostics.summary import summary
from ._families.family import Family, FlowFamily
from ._families.flow import Flow
from ._families.gaussian.family import GaussianFamily
from ._families.mixture.family import MixtureFamily
from ._families.polynomial.gram import GramFamily
from ._families.polynomial.sos import SOSFamily
from ._fitting.fit import fit
from ._inference import trees as _trees  # noqa: F401
from ._inference.module import ProjectionFilter
from ._inference.output import FilterOutput
from ._inference.state import FilterState
from ._inference.streams.c_file import to_c
from ._model.doses import Doses
from ._model.parameters import Fraction, Positive
from ._model.prior import Prior
from ._model.sde import SDE
from ._model.sensor import GaussianSensor
from ._nn.layers import FilterLayer, HybridDrift, NeuralDiffusion
from ._nn.parametric import Parametric
from ._particles.check import check
from ._population.module import Population
from ._solvers.settings import Solver
from ._status import FilterError, FilterWarning, Status

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "Cubature",
    "Doses",
    "Family",
    "FilterError",
    "FilterLayer",
    "FilterOutput",
    "FilterState",
    "FilterWarning",
    "Flow",
    "FlowFamily",
    "Fraction",
    "GaussHermite",
    "GaussianFamily",
    "GaussianSensor",
    "GramFamily",
    "HybridDrift",
    "MixtureFamily",
    "NeuralDiffusion",
    "Parametric",
    "Population",
    "Positive",
    "Predictive",
    "Prior",
    "ProjectionFilter",
    "SOSFamily",
    "SOSProjection",
    "Solver",
    "SparseGrid",
    "Status",
    "check",
    "collate",
    "fit",
    "from_nonmem",
    "from_table",
    "log_density",
    "plot_calibration",
    "plot_density",
    "plot_joint",
    "plot_prediction",
    "plot_predictive_check",
    "plot_states",
    "profile",
    "read_table",
    "simulate",
    "summary",
    "to_c",
]

_compat.install(_sys.modules[__name__])
