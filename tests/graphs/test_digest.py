"""A graph's hash changes with everything that its ops compute, and with nothing else."""

import sys
import textwrap
import threading
from types import ModuleType

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.tensor import optimize

from pymc_twostage.graphs.digest import graph_digest, runs_own_code

HEADER = """
import functools, numba, numpy as np, pandas as pd, pytensor, pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.op import Op
wrap = pytensor.compile.ops.wrap_py([pt.dvector], [pt.dvector])
"""
OWN_OP = """
class Own(Op):
    __props__ = ()
    itypes = otypes = [pt.dvector]
    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] + self.shift()
"""
SOURCES = {
    "code": "op = wrap(lambda x: x + EDIT)",
    "default": "op = wrap(lambda x, shift=EDIT: x + shift)",
    "closure": "op = wrap((lambda shift: lambda x: x + shift)(EDIT))",
    "global": "t = np.zeros(5000); t[2500] = EDIT; op = wrap(lambda x: x + t.sum())",
    "frame": "t = pd.DataFrame({'a': [EDIT]}); op = wrap(lambda x: x + t.a[0])",
    "helper": "f = functools.cache(lambda n: f(n - 1) if n else EDIT); op = wrap(lambda x: f(2))",
    "jitted": "f = numba.njit(lambda x: x + EDIT); op = wrap(lambda x: f(x))",
    "partial": "f = functools.partial(np.add, EDIT); op = wrap(lambda x: f(x))",
    "module": "helpers.shift = EDIT; op = wrap(lambda x: x + helpers.shift)",
    "import": "helpers.shift = EDIT\n@wrap\ndef op(x):\n from helpers import shift\n return shift",
    "method": OWN_OP + "    def shift(self): return EDIT\nop = Own()",
    "attribute": OWN_OP + "op = Own(); op.shift = lambda: EDIT",
    "scalar": """
        class Own(ps.UnaryScalarOp):
            def output_types(self, types): return types
            def impl(self, x): return x + EDIT
        op = pt.elemwise.Elemwise(Own())""",
    "in a scan": """
        f = wrap(lambda x: x + EDIT)
        op = lambda x: pytensor.scan(f, outputs_info=[x], n_steps=3, return_updates=False)""",
    "gradient": """
        v = pt.dvector()
        op = OpFromGraph([v], [v * 2], lop_overrides=lambda *_: [EDIT])""",
}


def digest_of(function):
    x = pt.dvector()
    return graph_digest([x], [function(x)])


@pytest.fixture
def defined(monkeypatch):
    monkeypatch.setitem(sys.modules, "helpers", ModuleType("helpers"))

    def define(source):
        scope = {"__name__": "__main__", "helpers": sys.modules["helpers"]}
        exec(HEADER + textwrap.dedent(source), scope)
        return scope["op"]

    return define


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", SOURCES)
def test_an_edit_to_custom_code_is_noticed(defined, name):
    sources = [SOURCES[name].replace("EDIT", value) for value in ("1.0", "1.0", "2.0")]
    first, again, edited = (digest_of(defined(source)) for source in sources)
    assert first == again != edited
    assert runs_own_code([defined(sources[0])(pt.dvector())])


def interpolated(height):
    points = np.linspace(-1, 1, 2001)
    density = np.where(np.arange(2001) == 1000, height, 1.0)
    return lambda x: pm.logp(pm.Interpolated.dist(points, density), x)


def optimised(routine, **options):
    def solution(x):
        guess = pt.dvector()
        error = guess**3 - x
        target = error if routine is optimize.root else (error**2).sum()
        return routine(target, guess, **options)[0]

    return solution


@pytest.mark.parametrize(
    "make",
    [
        interpolated,
        lambda n: optimised(optimize.minimize, method=["", "BFGS", "CG"][n]),
        lambda n: optimised(optimize.root, optimizer_kwargs={"tol": n / 10}),
    ],
)
def test_what_a_library_op_holds_is_noticed(make):
    assert digest_of(make(1)) == digest_of(make(1)) != digest_of(make(2))


def test_what_cannot_be_seen_never_has_the_same_hash_twice(defined):
    locked = defined(OWN_OP + "op = Own()")
    locked.handle = threading.Lock()
    for op in (locked, defined("op = wrap(lambda x: x + np.load('shift.npy'))")):
        assert digest_of(op) != digest_of(op)
