"""Values and gradients that are as stable as the ones that PyMC compiles.

Models are written with ``log(1 + exp(x))`` or ``log(sum(exp(x)))``, and rely on PyTensor to
replace them. Gradients rely on it too: only a rewrite keeps the NaN of a branch that was not
taken out of them. These functions run those rewrites, and none that serve a compiler.
"""

import os
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import optdb
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.rewriting.shape import ShapeFeature

from pymc_twostage.compat import without_c_compiler
from pymc_twostage.graphs.walk import Var, copied, merged

# The specialisations that save a pass over an array or avoid an overflow. Each leaves ops that
# have gradients. A name that the installed PyTensor lacks selects nothing.
_SPECIALISATIONS = (
    "local_1msigmoid",
    "local_add_neg_to_sub",
    "local_add_remove_zeros",
    "local_div_exp_to_mul_exp",
    "local_div_to_reciprocal",
    "local_elemwise_alloc",
    "local_exp_log",
    "local_exp_log_nan_switch",
    "local_expm1",
    "local_grad_log_erfc_neg",
    "local_log1p",
    "local_log_add_exp",
    "local_log_erfc",
    "local_log_prod_to_sum_log",
    "local_log_sqrt",
    "local_log_sum_exp",
    "local_logit_sigmoid",
    "local_mul_exp_to_exp_add",
    "local_mul_specialize",
    "local_mul_to_sqr",
    "local_neg_div_neg",
    "local_pow_specialize",
    "local_sum_of_neg_to_neg_of_sum",
    "local_sum_prod_of_mul_or_div",
    "log1p_neg_sigmoid",
    "topo_constant_folding",
)
# What PyTensor raises for an op without a gradient.
NO_GRADIENT = NotImplementedError, NullTypeGradError, MethodNotDefined, AttributeError
_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit it from a thread that is gone
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )


def stabilised(outputs: Sequence[Var]) -> list[Var]:
    """The same values over the same inputs, in the stable form that PyMC differentiates.

    The originals are not changed. Parameter checks stay in the graph.
    """
    with rewriting():
        # Without known shapes, 0 / x becomes zeros in the shape of 0 / x, again and again.
        graph = FunctionGraph(outputs=copied(outputs), clone=False, features=[ShapeFeature()])
        rewrite_pregrad(graph)
        _specialiser().rewrite(graph)
    results = merged(graph.outputs)
    for node in toposort(results):
        node.outputs[0].tag.stabilised = True
    return results


def is_stabilised(var: Var) -> bool:
    """Whether ``var`` comes from `stabilised` or `gradients`."""
    return getattr(var.tag, "stabilised", False)


def gradients(cost: Var, wrt: Sequence[Var]) -> list[Var]:
    """The gradients of a scalar from `stabilised` in some of its graph's inputs.

    They share with ``cost`` what both compute, so evaluate them together. An input that
    ``cost`` does not read gets zeros.
    """
    with rewriting():
        plain = pt.grad(cost, list(wrt), disconnected_inputs="ignore", return_disconnected="zero")
    return merged([cost, *stabilised(plain)])[1:]


def is_real(var: Var) -> bool:
    """Whether ``var`` is a tensor of floats."""
    return isinstance(var.type, pt.TensorType) and var.dtype.startswith("float")


def has_gradient(node: Apply, position: int) -> bool:
    """Whether the op can be differentiated in one of its inputs."""
    inputs = [var.type() if is_real(var) else var for var in node.inputs]
    try:
        output = Apply(node.op, inputs, [out.type() for out in node.outputs]).outputs[0]
        pt.grad(output.sum(), inputs[position], disconnected_inputs="ignore")
    except NO_GRADIENT:
        return False
    return True


@contextmanager
def rewriting() -> Iterator[None]:
    """A context for PyTensor's rewrites: no C compiler, and no warnings from folded constants.

    These settings belong to the process, so one thread at a time may change them.
    """
    with _LOCK, without_c_compiler(), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


@cache
def _specialiser() -> GraphRewriter:
    return optdb["specialize"].query(RewriteDatabaseQuery(include=_SPECIALISATIONS))
