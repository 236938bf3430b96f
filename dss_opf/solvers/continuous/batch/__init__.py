"""Many independent instants of one small feeder, solved and bounded together."""

from dss_opf.solvers.continuous.batch.bound import near_enough, prove_batch
from dss_opf.solvers.continuous.batch.solver import BatchSolver, suits

__all__ = ["BatchSolver", "near_enough", "prove_batch", "suits"]
