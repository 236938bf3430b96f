"""Proofs from the relaxation's Lagrangian. docs/methods.md gives the argument."""

from dss_opf.solvers.bound.proof import Bound, prove, prove_infeasible

__all__ = ["Bound", "prove", "prove_infeasible"]
