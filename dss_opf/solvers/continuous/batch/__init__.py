"""Many independent instants of one small feeder, solved and bounded together."""

from dss_opf.solvers.continuous.batch.bound import prove_batch
from dss_opf.solvers.continuous.batch.solver import BatchSolver, suits

__all__ = ["BatchSolver", "prove_batch", "suits"]
