"""Parameter checks that a density swallows, as a mixture with a lapse rate does.

PyMC tests a parameter in all rows at once. Where the test fails, the checked density is ``-inf``
in every row, and so is the whole as a rule. In a mixture the other component is left: one group's
invalid value then hands all groups' rows to it. No model means that, so such values are ruled
out, group by group, as they are outside a mixture.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue

from pymc_twostage.graphs.walk import Array, Var, made_by, value_ancestors
from pymc_twostage.rewrite.joint import Joint, Term

TRIALS = 3  # points at which a check may fail; each costs a pass
JITTER = 3.0  # of the trial points, on the unconstrained scale


def with_strict_checks(joint: Joint, names: Sequence[str]) -> Joint:
    """The joint with each of these terms at ``-inf`` wherever a swallowed check fails.

    A term is changed only if a check fails at one of ``TRIALS`` widely spread points, which does
    not prove that it never fails. If it does so elsewhere, only the rows with the invalid value go
    to the other component.
    """
    terms, rng = dict(joint.terms), np.random.default_rng(0)
    for name in names:
        term = terms[name]
        tests = _swallowed(term)
        points = (joint.jittered(rng, JITTER) for _ in range(TRIALS if tests else 0))
        if not all(all(joint.env.at(tests, point)) for point in points):
            check = CheckParameterValue(f"the parameters of {name} are valid")
            totals = [check(part, *_tests([part])).sum() for part in term.parts]
            terms[name] = replace(term, rv=None, value=None, extra=sum(totals[1:], totals[0]))
    return replace(joint, terms=terms)


def is_valid(joint: Joint, point: Mapping[Var, Array]) -> bool:
    """Whether the point passes every check that a density would swallow."""
    tests = [test for term in joint.terms.values() for test in _swallowed(term)]
    return all(joint.env.at(tests, point))


def _swallowed(term: Term) -> list[Var]:
    """In a loop each group has had a test of its own, which the groups' models keep."""
    return [] if term.is_plain or term.members else _tests(term.parts)


def _tests(parts: Sequence[Var]) -> list[Var]:
    """The conditions of the log densities that are exponentiated."""
    densities = [var for var in value_ancestors(parts) if made_by(var, ps.Exp)]
    checks = [var for var in value_ancestors(densities) if made_by(var, CheckParameterValue)]
    return [test for var in checks for test in var.owner.inputs[1:]]
