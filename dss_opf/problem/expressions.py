"""From a user's CVXPY constraints and costs to plain numbers, or a refusal with its reason."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, Zero
from numpy import ndarray
from scipy import sparse

from dss_opf.errors import InputError
from dss_opf.network.realform import Sparse
from dss_opf.problem.sums import QUANTITIES, BoundedSums, QuadraticCost, Sums
from dss_opf.problem.variables import Variables

# An expression is shown with at most this many characters.
NAME_WIDTH = 72
# What was read of an expression must give CVXPY's own value, to this share of its terms, with
# powers of about this size.
AGREEMENT, PROBE_KW = 1e-9, 1e3
_RELAXATION = "At one instant, dss_opf.relaxation_problem takes any that is convex."


def _shown(thing: Any) -> str:
    text = re.sub(r"[Pp]ower(?:Approx)?\(([^(),]*), 2\.0\)", r"(\1)**2", str(thing))
    return textwrap.shorten(text, NAME_WIDTH, placeholder=" ...")


class _Reader:
    """Reads the weights of affine expressions in the variables that a function asked for."""

    def __init__(self, x: Variables, option: str) -> None:
        self._option = option
        self.devices = tuple(dict.fromkeys(device for _, device in x._made if device))
        keys = [(quantity, device) for device in self.devices for quantity in QUANTITIES]
        keys += [("source_kw", ""), ("source_kvar", "")]
        self._variables = {at: x._made[key] for at, key in enumerate(keys) if key in x._made}
        self._column = {variable.id: column for column, variable in self._variables.items()}
        self.probe = np.append(np.random.default_rng(0).uniform(-1, 1, len(keys)) * PROBE_KW, 1.0)
        self._move_to(0 * self.probe)
        self._read: list[tuple[Any, Sparse]] = []

    def _move_to(self, point: ndarray) -> None:
        for column, variable in self._variables.items():
            variable.value = point[column]

    def refusal(self, thing: Any, why: str) -> InputError:
        return InputError(f"{self._option}: {_shown(thing)} {why}")

    def check_leaves(self, expression: Any, whole: Any) -> None:
        """Refuse what has no value, or none that is real."""
        for variable in expression.variables():
            if variable.id not in self._column:
                why = f"has the variable {variable.name()}, which is not one of this call's x."
                raise self.refusal(whole, f"{why} Write it in x alone. {_RELAXATION}")
        for parameter in expression.parameters():
            if parameter.value is None:
                raise self.refusal(whole, f"has no value for {parameter.name()}. Give it one.")
        if expression.is_complex():
            raise self.refusal(whole, "is complex. Write it in kW and kvar apart.")

    def rows(self, affine: Any, whole: Any) -> Sparse:
        """A row for each entry, in column-major order."""
        size, width = affine.size, len(self.probe)
        with np.errstate(all="ignore"):
            constant = np.asarray(affine.value, float).reshape(size, order="F")
            gradients = affine.grad
        parts = [(constant, np.arange(size), np.full(size, width - 1))]
        for variable, gradient in gradients.items():
            dense = gradient.toarray() if sparse.issparse(gradient) else gradient
            weights = np.broadcast_to(np.asarray(dense, float).ravel(), size)
            row = np.flatnonzero(weights)
            parts.append((weights[row], row, np.full(len(row), self._column[variable.id])))
        value, row, column = map(np.concatenate, zip(*parts, strict=True))
        if not np.isfinite(value).all():
            raise self.refusal(whole, "has a number that is not finite. Correct it, or drop it.")
        rows = sparse.csr_array((value, (row, column)), shape=(size, width))
        rows.eliminate_zeros()
        self._read.append((affine, rows))
        return rows

    def sums(self, rows: list[Sparse]) -> Sums:
        """The rows together, once each expression has been seen to have their value."""
        self._move_to(self.probe)
        for affine, own in self._read:
            theirs = np.asarray(affine.value, float).reshape(-1, order="F")
            if not _agree(own @ self.probe, theirs, abs(own) @ np.abs(self.probe)):
                raise self.refusal(affine, "could not be read. Write it as a plain weighted sum.")
        none = sparse.csr_array((0, len(self.probe)))
        return Sums(self.devices, sparse.vstack([none, *rows], format="csr"))


def _agree(ours: ndarray, theirs: ndarray, size: ndarray) -> bool:
    return bool((np.abs(ours - theirs) <= AGREEMENT * size + 1e-300).all())


def _each(returned: Any, label: str = "") -> Iterator[tuple[str, Any]]:
    """The constraints in any nest of lists and dicts, each with the keys that lead to it."""
    if isinstance(returned, Mapping):
        for key, inner in returned.items():
            yield from _each(inner, f"{label} {key}".strip())
    elif isinstance(returned, Iterable) and not isinstance(returned, str | cp.Expression):
        for inner in returned:
            yield from _each(inner, label)
    elif not (isinstance(returned, bool | np.bool_) and returned):  # as in sum([]) <= 5
        yield label, returned


def _affine_constraint(reader: _Reader, given: Any) -> None:
    if isinstance(given, bool | np.bool_):
        raise InputError("constraints: one is False, as it compares two numbers. Write it in x.")
    if not isinstance(given, cp.Constraint):
        why = "is no constraint. Return a list of comparisons, such as [x.source_kw <= 500]."
        raise reader.refusal(given, why)
    for side in given.args:
        reader.check_leaves(side, given)
    kind = isinstance(given, Inequality | Equality | NonNeg | Zero)
    if not (kind and given.expr.is_affine()):
        raise reader.refusal(
            given,
            "is not affine: the solvers and the proof take only weighted sums of the powers. "
            f"Write an abs or a max as several constraints. {_RELAXATION}",
        )


def read_constraints(x: Variables, returned: Any) -> BoundedSums:
    """What a function of `x` returned, as rows."""
    # A generator asks for its variables only as it is run.
    every = list(_each(returned))
    reader, rows = _Reader(x, "constraints"), []
    names: list[str] = []
    each_row: list[tuple[float, float, bool]] = []
    for label, given in every:
        _affine_constraint(reader, given)
        # The powers' side is the value, and the rest its limit, whichever way it was written.
        turned = len(given.args) == 2 and given.args[0].is_constant()
        own = reader.rows(-given.expr if turned else given.expr, given)
        bounds, equal = 0.0 - own[:, [-1]].toarray().ravel(), isinstance(given, Equality | Zero)
        own = own @ sparse.diags_array(np.append(np.ones(own.shape[1] - 1), 0.0))
        signs = (1.0, -1.0) if equal else (-1.0 if turned or isinstance(given, NonNeg) else 1.0,)
        rows.append(own[np.repeat(np.arange(len(bounds)), len(signs))])
        name = label or _written(given, turned)
        for entry, bound in enumerate(bounds):
            names += [name + f" [{entry}]" * (len(bounds) > 1)] * len(signs)
            each_row += [(bound, sign, equal) for sign in signs]
    bound, sign, is_equal = np.array(each_row, float).reshape(-1, 3).T
    return BoundedSums(reader.sums(rows), tuple(names), bound, sign, is_equal > 0)


def _written(given: Any, turned: bool) -> str:
    if turned and isinstance(given, Inequality):
        return _shown(f"{given.args[1]} >= {given.args[0]}")
    return _shown(given)


def read_cost(x: Variables, returned: Any) -> QuadraticCost:
    """What a function of `x` returned, as a sum and some squares."""
    reader = _Reader(x, "extra_cost")
    cost = cp.Constant(float(returned)) if isinstance(returned, Real) else returned
    if not isinstance(cost, cp.Expression):
        raise reader.refusal(cost, "is no cost. Return one expression, such as x.source_kvar**2.")
    if cost.size != 1:
        raise reader.refusal(cost, f"has {cost.size} entries. Add them up with cvxpy.sum.")
    reader.check_leaves(cost, cost)
    curved: list[tuple[Any, Any]] = []
    outer = _without_curves(cost, curved)
    if not (cost.is_convex() and outer.is_affine()):
        raise reader.refusal(
            cost,
            "is not convex by CVXPY's rules, so no optimum could be proved. Write it as a sum of "
            "squares with positive weights, plus a linear part.",
        )
    gradients, squares = outer.grad, []
    for atom, stand_in in curved:
        weights = gradients[stand_in]
        weights = np.asarray(weights.toarray() if sparse.issparse(weights) else weights).ravel()
        squares.append(_roots(reader, atom, weights) @ reader.rows(atom.args[0], cost))
    zeros = {id(stand_in): cp.Constant(stand_in.value) for _, stand_in in curved}
    sums = reader.sums([reader.rows(_replaced(outer, zeros), cost), *squares])
    value, size = sums.weights @ reader.probe, abs(sums.weights) @ np.abs(reader.probe)
    if not _agree(value[0] + value[1:] @ value[1:], cost.value, size[0] + size[1:] @ size[1:]):
        raise _not_quadratic(reader, cost)
    return QuadraticCost(sums, (_shown(cost),))


def _not_quadratic(reader: _Reader, expression: Any) -> InputError:
    why = "is not quadratic: the solvers and the proof take a linear part and squares of sums."
    return reader.refusal(expression, f"{why} Use **2, sum_squares or quad_form. {_RELAXATION}")


def _without_curves(expression: Any, curved: list[tuple[Any, Any]]) -> Any:
    """The expression with a new variable for each outermost atom that is not affine."""
    if expression.is_affine():
        return expression
    if expression.is_atom_convex() and expression.is_atom_concave():
        return expression.copy([_without_curves(each, curved) for each in expression.args])
    curved.append((expression, cp.Variable(expression.shape, value=np.zeros(expression.shape))))
    return curved[-1][1]


def _replaced(expression: Any, by_id: dict[int, Any]) -> Any:
    if not expression.args:
        return by_id.get(id(expression), expression)
    return expression.copy([_replaced(each, by_id) for each in expression.args])


def _roots(reader: _Reader, atom: Any, weights: ndarray) -> Sparse:
    """R, such that the atom's entries by their weights add up to |R z|², z being its argument."""
    kind, (inner, *others) = type(atom).__name__.lower(), atom.args
    if not (inner.is_affine() and all(other.is_constant() for other in others)):
        raise _not_quadratic(reader, atom)
    if kind.startswith("power") and atom.p.value == 2:
        return sparse.diags_array(np.sqrt(np.abs(weights)))
    if kind == "quad_over_lin" and atom.size == 1:
        return np.sqrt(abs(weights[0] / others[0].value)) * sparse.eye_array(inner.size)
    if kind == "quadform":
        form = weights[0] * others[0].value
        form = form.toarray() if sparse.issparse(form) else np.atleast_2d(form)
        values, vectors = np.linalg.eigh((form + form.T) / 2)
        return sparse.csr_array((vectors * np.sqrt(np.maximum(values, 0))).T[values > 0])
    raise _not_quadratic(reader, atom)
