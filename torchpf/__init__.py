"""Continuous-discrete projection filters in PyTorch."""

from ._algebra.projection import SOSProjection
from ._algebra.quadrature import Cubature, GaussHermite
from ._families.flow import Flow
from ._families.gaussian import GaussianFamily
from ._families.gram import GramFamily
from ._filter.module import ProjectionFilter
from ._filter.solver import Solver
from ._filter.state import FilterState
from ._model.parameters import Positive
from ._model.prior import Prior
from ._model.sde import SDE
from ._model.sensor import GaussianSensor
from ._status import FilterError, FilterWarning, Status
from ._tools.fit import fit

__version__ = "0.1.0"
