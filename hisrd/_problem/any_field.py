"""The boundary for the verbs that take a field in any form: also by precision, or by kernel and points.

A small field becomes a covariance matrix, and so does one whose options need that. A smooth kernel
becomes a thin factor. The others stay implicit.
"""

from typing import Any

import numpy as np

from .._errors import InputError
from .._fields.linear_operator import Operator, OperatorField, is_operator
from .._fields.sparse_precision import PrecisionField, as_sparse
from .._inputs.arrays import check_size
from .._numerics.laws import Law
from .._standard_form.box import is_thin
from .event import checked_problem, labels_of
from .field_call import FieldCall, blaming, large_problem
from .kernel_field import from_kernel
from .problem import Problem

_SPREADS = ("cov", "factor", "process", "precision", "kernel")
_OF_KERNEL = ("points", "length_scale", "sigma", "nugget", "smoothness", "geographic", "observations")
FIELD_ARGUMENTS = (*_SPREADS, *_OF_KERNEL, "mean", "sd", "A", "lower", "upper", "level", "noncentrality")
# The inverse of a precision matrix can be off by this share of the largest variance.
_SOLVER_ERROR = 1e-10


def field_arguments(call: dict[str, Any]) -> dict[str, Any]:
    """Of all the arguments of a verb, those that describe the field and its bounds."""
    return {name: call[name] for name in FIELD_ARGUMENTS if name in call}


def checked_field(
    law: Law, given: dict[str, Any], dense_for: str = "", level_is: str = "", exact_sd: bool = False
) -> Problem:
    """`given` holds the arguments of the field and its bounds. `dense_for` names an option that needs a
    matrix.

    Without `exact_sd`, the deviations of a large operator are estimated.
    """
    chosen = [name for name in _SPREADS if given.get(name) is not None]
    if not chosen or (len(chosen) > 1 and chosen[-1] != "process"):  # A process has its own message.
        raise InputError(
            [*chosen, "cov"][0], "give exactly one of `cov`, `factor`, `process`, `precision` and `kernel`"
        )
    for name in _OF_KERNEL if given.get("kernel") is None else ():
        if given.get(name) is not None and given[name] is not False:
            raise InputError(name, "goes with `kernel`")
    plain = {name: value for name, value in given.items() if name not in ("precision", "kernel", *_OF_KERNEL)}
    has_operator = chosen == ["factor"] and is_operator(given["factor"])
    if chosen[-1] not in ("precision", "kernel") and not has_operator:
        return checked_problem(law, level_is=level_is, **plain)
    if given.get("sd") is not None:
        raise InputError("sd", f"goes with a correlation matrix as `cov`, not with `{chosen[0]}`")
    if law.n_scales:
        dense_for = "df" if hasattr(law, "df") else "law"
    dense_for = "A" if given.get("A") is not None else dense_for
    call = FieldCall(law, dense_for, level_is)
    if has_operator:
        return _from_operator(call, given, exact_sd)
    return _from_precision(call, given) if chosen == ["precision"] else from_kernel(call, given)


def _from_operator(call: FieldCall, given: dict[str, Any], exact_sd: bool) -> Problem:
    operator, labels = Operator(given["factor"]), labels_of(**given | {"factor": None})
    size, rank = operator.shape
    with labels.in_errors():
        if is_thin(operator.shape) or call.dense_for:
            check_size(call.dense_for or "factor", operator.shape)
            if rank > size:
                operator.check_adjoint()
            return call.dense(labels, factor=operator.matrix())
        limits = call.limits(labels, size)
        operator.check_adjoint()
        return large_problem(OperatorField(operator, exact_sd), limits, labels, (size,))


def _from_precision(call: FieldCall, given: dict[str, Any]) -> Problem:
    labels = labels_of(**given)
    with labels.in_errors(), blaming("precision"):
        precision = as_sparse(labels.values["precision"])
        size = precision.shape[0]
        limits = None if call.needs_matrix(size) else call.limits(labels, size)
        field = PrecisionField(precision)
        labels.notes += field.notes
        if limits:
            return large_problem(field, limits, labels, (size,))
        cov = field.block(np.arange(size)) * field.sd * field.sd[:, None]
        return call.dense(
            labels, cov=(cov + cov.T) / 2, entry_error=_SOLVER_ERROR * float(field.sd.max()) ** 2
        )
