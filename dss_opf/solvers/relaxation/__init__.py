"""The semidefinite relaxations of Zhou, Zamzam, Low and Sidiropoulos, on radial feeders."""

from dss_opf.solvers.relaxation.algorithms import relax
from dss_opf.solvers.relaxation.conic import RelaxationFailed
from dss_opf.solvers.relaxation.result import Relaxation

__all__ = ["Relaxation", "RelaxationFailed", "relax"]
