"""Run the method that was named, or the route's own with at most one handover."""

import time
from dataclasses import replace
from typing import Any, Protocol

from pymc_twostage.errors import SplitError, warn
from pymc_twostage.methods.linear import method as linear
from pymc_twostage.methods.nuts import method as full
from pymc_twostage.methods.run import Failure, Run
from pymc_twostage.methods.sweeps import method as rows
from pymc_twostage.methods.two_stage import method as stages
from pymc_twostage.methods.two_stage import stand_ins
from pymc_twostage.report.diagnostics import Attempt, in_users_words
from pymc_twostage.results.result import Result
from pymc_twostage.route.facts import Facts
from pymc_twostage.route.rules import fallback, route
from pymc_twostage.runtime.display import log

NAMED = "the method was named"


class Method(Protocol):
    """A module that can draw the posterior."""

    def why_not(self, run: Run[Any]) -> str | None:
        """The reason that it does not apply, as a clause for the user."""

    def sample(self, run: Run[Any]) -> Result:
        """The result, unless it raises a ``Failure``."""


METHODS: dict[str, Method] = {
    "pools": stages,
    "stand-ins": stand_ins,
    "linear": linear,
    "rows": rows,
    "full": full,
}
WITH_POOLS = ("pools", "stand-ins")


def by_name(run: Run[Any], name: str, reason: str = NAMED) -> Result:
    """The result of one method, or a refusal."""
    if name == "stand-ins" and linear.why_not(run) is None:  # its quadratics are then exact
        name = "linear"
        if _keeps_pools(run):
            warn("store= and executor= have no effect, as a linear model needs no pools.")
    else:
        _ensure_pools_if_kept(run, name)
    try:
        return _result(run, name, reason)
    except Failure as failure:
        raise _refusal(name, str(failure)) from failure


def by_route(run: Run[Any], facts: Facts) -> Result:
    """The result of the route's method, or of its fallback."""
    with run.progress.timing("rewrite"):
        name, reason, has_fallback = route(facts)
    _ensure_pools_if_kept(run, name)
    log.info(f'Sampling with method="{name}", as {reason}.')
    began = time.perf_counter()
    try:
        return _result(replace(run, is_auto=True, has_fallback=has_fallback), name, reason)
    except Failure as failure:
        if not has_fallback:
            raise _refusal(name, str(failure)) from failure
        attempt = Attempt(name, str(failure), time.perf_counter() - began)
    exact = fallback(facts, name)
    why = in_users_words(attempt.reason, run.request.graphs)
    log.info(f'Handing over from method="{name}" to method="{exact}": {why}.')
    try:
        result = _result(run, exact, f'it is exact, and method="{name}" was given up')
    except Failure as failure:
        raise _refusal(exact, str(failure)) from failure
    return replace(result, abandoned=(attempt,))


def _keeps_pools(run: Run[Any]) -> bool:
    return run.first.store is not None or run.first.executor is not None


def _ensure_pools_if_kept(run: Run[Any], name: str) -> None:
    if name not in WITH_POOLS and _keeps_pools(run):
        raise _refusal(name, "it makes no pools, so store= and executor= have no meaning")


def _result(run: Run[Any], name: str, reason: str) -> Result:
    if why_not := METHODS[name].why_not(run):
        raise Failure(why_not)
    result = METHODS[name].sample(run)
    return replace(result, method=result.method or name, reason=result.reason or reason)


def _refusal(name: str, reason: str) -> SplitError:
    return SplitError(
        f'method="{name}" cannot fit this model: {reason}. With the rows in memory, and without '
        'store= or executor=, method="full" takes any model.'
    )
