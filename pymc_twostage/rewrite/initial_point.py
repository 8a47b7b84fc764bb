"""Find a point at which the model's density is finite, or say why there is none.

The self-check, the first estimate and stage 1 all set out from ``Environment.point``. That is the
model's initial point wherever the density is finite there. Otherwise a search moves it, first to a
finite density and then uphill, since the edge of an underflow would be a poor place to start.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_twostage.errors import SplitError, listing
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.walk import Array, Var, substitute, value_ancestors
from pymc_twostage.rewrite.joint import Joint, Term
from pymc_twostage.rewrite.refusals import StartError, out_of_range

FIRST_TRIES = 100  # moves of the common variables alone, before the groups' offsets move too
TRIES = 500  # as many jittered points as nutpie tries; each is followed by a move of our own
UPHILL_MOVES = 40  # for each variable, once the density is finite
MOST_UPHILL_MOVES = 300  # in all, since each is a pass over the rows
STEP_SIZES = (0.5, 1.0, 2.0, 4.0, 8.0)  # on the unconstrained scale

Point = dict[Var, Array]


class _Trial(NamedTuple):
    """Unconstrained values, and how many elements of the log density are not finite there.

    ``logp`` adds up the other elements, and ``log_likelihood`` those that are not of a prior.
    """

    raws: Point
    broken: float
    logp: float
    log_likelihood: float

    def beats(self, other: "_Trial") -> bool:
        """A gain in the priors alone does not count: it leads into the neck of a funnel."""
        if self.broken != other.broken:
            return self.broken < other.broken
        return self.logp > other.logp and self.log_likelihood > other.log_likelihood


def ensure_start(joint: Joint, placeholders: bool) -> None:
    """Move ``joint.env.point`` to where the density is finite, or raise a ``StartError``.

    With ``placeholders`` the rows are made up, so the terms only have to evaluate.
    """
    env = joint.env
    if not _broken_terms(joint, env.point) or placeholders:
        return
    raws = {var.raw: _finite(env.point[var.raw], 0) for var in joint.variables.values()}
    initial = joint.point_from(raws)
    for term in _broken_terms(joint, initial):
        _blame_data(joint, term, initial, infinities=False)  # no search gets round a NaN

    point = joint.point_from(_StartSearch(joint).run(raws))
    broken = _broken_terms(joint, point)
    for term in broken:
        _blame_data(joint, term, point, infinities=True)
    if broken:
        raise StartError(
            f"The log density of {broken[0].name!r} is not finite at the initial point, nor at "
            f"{FIRST_TRIES + 2 * TRIES:,} others around it. Check that its values lie in the "
            "distribution's support, or set initval; model.debug() helps."
        )
    env.point.update(point)


class _StartSearch:
    """A seeded random search over the unconstrained values of the continuous variables.

    The groups are not known yet, so the longest arrays without parents count as their ``offsets``.
    """

    def __init__(self, joint: Joint) -> None:
        variables = list(joint.variables.values())
        terms = joint.terms.values()
        parts = substitute([p for term in terms for p in term.parts], joint.naturals(variables))
        self.raws = [var.raw for var in variables]
        self.continuous = [var.raw for var in variables if not var.discrete]
        sizes = {var: joint.env.point[var.raw].size for var in variables}
        longest = [var for var, size in sizes.items() if size == max(sizes.values()) > 1]
        self.offsets = [var.raw for var in longest if not joint.parents(var.name)]
        self.data = list(joint.env.data.values())
        self.logp = Interpreter([*self.raws, *joint.env.data], parts)
        self.is_likelihood = np.array([term.kind != "prior" for term in terms for _ in term.parts])
        self.rng = np.random.default_rng(0)

    def run(self, initial: Point) -> Point:
        """The best values that are found from ``initial``. Their density may not be finite.

        The offsets are left alone at first. Once they are astray, the cheapest gain is to shrink
        their scale to nothing, which would start the fit in the neck of a funnel.
        """
        best = self._trial(initial)
        movable = [var for var in self.continuous if var not in self.offsets]
        for _ in range(FIRST_TRIES if movable else 0):
            if best.broken:
                best = self._better(best, self._shifted(best.raws, movable))
        if best.broken:
            movable = self.continuous
        for _ in range(TRIES if movable else 0):
            if best.broken:
                best = self._better(best, self._jittered(initial))
                best = self._better(best, self._shifted(best.raws, movable))
        if not best.broken:
            for _ in range(min(UPHILL_MOVES * len(movable), MOST_UPHILL_MOVES)):
                best = self._better(best, self._shifted(best.raws, movable))
        return best.raws

    def _jittered(self, raws: Point) -> Point:
        """Every element moved on its own by up to 1, as PyMC and nutpie do."""
        return raws | {v: raws[v] + self.rng.uniform(-1, 1, raws[v].shape) for v in self.continuous}

    def _shifted(self, raws: Point, movable: Sequence[Var]) -> Point:
        """One variable moved, mostly as a whole: among many groups, some jitter always fails."""
        var = movable[int(self.rng.integers(len(movable)))]
        size = self.rng.choice(STEP_SIZES)
        shape = [n if self.rng.random() < 0.3 else 1 for n in raws[var].shape]
        return raws | {var: raws[var] + self.rng.uniform(-size, size, shape)}

    def _better(self, best: _Trial, raws: Point) -> _Trial:
        trial = self._trial(raws)
        return trial if trial.beats(best) else best

    @np.errstate(all="ignore")
    def _trial(self, raws: Point) -> _Trial:
        try:
            parts = self.logp(*(raws[var] for var in self.raws), *self.data)
        except ValueError:  # such as a matrix that cannot be factored
            return _Trial(raws, np.inf, -np.inf, -np.inf)
        broken = sum(int(np.count_nonzero(~np.isfinite(part))) for part in parts)
        totals = np.array([np.sum(part, where=np.isfinite(part)) for part in parts])
        return _Trial(raws, broken, totals.sum(), totals[self.is_likelihood].sum())


def _broken_terms(joint: Joint, point: Mapping[Var, Array]) -> list[Term]:
    """The terms whose log density is not finite at the point."""
    broken = []
    for term in joint.terms.values():
        try:
            parts = joint.env.at(term.parts, point)
        except IndexError as error:
            raise out_of_range(term.name, error) from error
        except (ValueError, NotImplementedError) as error:
            raise SplitError(
                f"The log density of {term.name!r} cannot be evaluated: {error}. "
                "Check the shapes of its data with model.debug(), or use pm.sample."
            ) from error
        if not all(np.isfinite(part).all() for part in parts):
            broken.append(term)
    return broken


def _blame_data(joint: Joint, term: Term, point: Point, infinities: bool) -> None:
    """Raise if a NaN in the term's data, or with ``infinities`` an inf, is why it is not finite.

    That is put to the test: with ordinary numbers in their place, some element of the log density
    must become finite. An inf may mean "no bound", so there the finite elements must also grow in
    number. A NaN that a switch hides changes nothing, and is not blamed.
    """
    is_suspect = (lambda x: ~np.isfinite(x)) if infinities else np.isnan
    suspects = {var: x for var, x in _arrays(joint, term).items() if is_suspect(x).any()}
    if not suspects:
        return

    def finite_with(filled: Sequence[Var]) -> Array:
        """For each element of the log density, whether it is finite once these are filled in."""
        ordinary = {var: _filled(var, suspects[var]) for var in filled}
        parts = joint.env.at(substitute(term.parts, ordinary), point)
        return np.concatenate([np.isfinite(part).ravel() for part in parts])

    before = finite_with([])

    def mends(filled: Sequence[Var]) -> bool:
        after = finite_with(filled)
        return bool(after.sum() > before.sum() if infinities else (after > before).any())

    causes = [var for var in suspects if mends([var])]
    if not causes:  # several may spoil the same rows
        with_nan = [var for var, values in suspects.items() if np.isnan(values).any()]
        causes = next((some for some in (with_nan, list(suspects)) if mends(some)), [])
    if causes:
        names = [var.name or f"an array of shape {suspects[var].shape}" for var in causes]
        raise StartError(
            f"The data of {term.name!r} hold non-finite values (NaN or inf), in "
            f"{listing(names)}. Drop or fill those rows."
        )


def _arrays(joint: Joint, term: Term) -> dict[Var, Array]:
    """The arrays of floats that the user gave the term. A lone constant is part of a formula."""
    found = {}
    for var in value_ancestors(term.roots):
        value = var.data if isinstance(var, Constant) else joint.env.data.get(var)
        if isinstance(value, np.ndarray) and value.dtype.kind == "f":
            if value.size > 1 or var in joint.env.data:
                found[var] = value
    return found


def _filled(var: Var, values: Array) -> Var:
    """A constant like ``var``, with a typical value wherever ``values`` are not finite."""
    finite = np.sort(values[np.isfinite(values)])
    typical = finite[len(finite) // 2] if len(finite) else 1
    return pt.TensorConstant(var.type, _finite(values, typical))


def _finite(values: Array, fill: float) -> Array:
    return np.where(np.isfinite(values), values, fill).astype(values.dtype)
