"""Continuous-discrete projection filters in PyTorch."""

from ._algebra.projection import SOSProjection
from ._algebra.quadrature import Cubature, GaussHermite
from ._algebra.sparse import SparseGrid
from ._families.flow import Flow
from ._families.gaussian import GaussianFamily
from ._families.gram import GramFamily
from ._families.mixture.family import MixtureFamily
from ._families.sos import SOSFamily
from ._filter import trees as _trees  # noqa: F401
from ._filter.module import ProjectionFilter
from ._filter.output import FilterOutput
from ._filter.solver import Solver
from ._filter.state import FilterState
from ._model.parameters import Positive
from ._model.prior import Prior
from ._model.sde import SDE
from ._model.sensor import GaussianSensor
from ._status import FilterError, FilterWarning, Status
from ._tools.fit import fit
from ._tools.layers import FilterLayer, HybridDrift, NeuralDiffusion
from ._tools.parametric import Parametric
from ._tools.plot_prediction import plot_prediction
from ._tools.plots import plot_calibration, plot_density, plot_joint, plot_states
from ._tools.simulation import simulate
from ._tools.summary import summary
from ._tools.tables import collate, from_table

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "Cubature",
    "FilterError",
    "FilterLayer",
    "FilterOutput",
    "FilterState",
    "FilterWarning",
    "Flow",
    "GaussHermite",
    "GaussianFamily",
    "GaussianSensor",
    "GramFamily",
    "HybridDrift",
    "MixtureFamily",
    "NeuralDiffusion",
    "Parametric",
    "Positive",
    "Prior",
    "ProjectionFilter",
    "SOSFamily",
    "SOSProjection",
    "Solver",
    "SparseGrid",
    "Status",
    "collate",
    "fit",
    "from_table",
    "plot_calibration",
    "plot_density",
    "plot_joint",
    "plot_prediction",
    "plot_states",
    "simulate",
    "summary",
]
