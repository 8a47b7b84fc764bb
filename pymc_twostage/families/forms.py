"""Cheap forms of common likelihoods, each equal to PyMC's up to a constant."""

from collections.abc import Callable

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations

from pymc_twostage.families.cells import Cells, Form, Rows
from pymc_twostage.graphs.walk import Array, Var, constant_value, made_by


def _normal(cells: Cells, outcome: Callable[[Array], Array] = np.asarray) -> Var:
    """The residual sum of squares, from centred data so that large means lose no digits."""
    mean = cells.statistic(lambda rows: rows.total(outcome(rows.y)) / rows.count)
    squares = cells.count * (cells.coef[:, 0] - mean) ** 2
    if cells.covariates:
        triangle = cells.statistic(lambda rows: _triangles(rows, outcome(rows.y)), pt.dtensor3)
        fitted = (triangle[..., :-1] * cells.coef[:, None, 1:]).sum(axis=-1)
        squares += ((fitted - triangle[..., -1]) ** 2).sum(axis=-1)
    else:
        squares += cells.statistic(lambda rows: rows.total(rows.centred(outcome(rows.y))[1] ** 2))
    [sigma] = cells.others
    return -cells.count * pt.log(sigma) - 0.5 * squares / sigma**2


def _triangles(rows: Rows, y: Array) -> Array:
    """Per cell, the R of the QR decomposition of ``[x, y]``."""
    columns = np.vstack([rows.x, rows.centred(y)[1]])
    triangles = np.zeros((len(rows.count), len(columns), len(columns)))
    for triangle, part in zip(
        triangles, np.split(columns, rows.bounds[1:-1], axis=1), strict=False
    ):
        triangle[: part.shape[1]] = np.linalg.qr(part.T, mode="r")
    return triangles


def _times_log(count: Var, log: Var) -> Var:
    return pt.switch(pt.eq(count, 0), 0.0, count * log)


def _successes(cells: Cells) -> Var:
    p = cells.coef[:, 0]
    failures = cells.statistic(lambda rows: rows.total(rows.trials - rows.y))
    logp = _times_log(cells.total, pt.log(p)) + _times_log(failures, pt.log1p(-p))
    return pt.switch((p >= 0) & (p <= 1), logp, -np.inf)


def _poisson(cells: Cells) -> Var:
    rate = cells.coef[:, 0]
    return pt.switch(rate >= 0, _times_log(cells.total, pt.log(rate)) - cells.count * rate, -np.inf)


def _exponential(cells: Cells) -> Var:
    return -cells.count * pt.log(cells.coef[:, 0]) - cells.total / cells.coef[:, 0]


def _gamma(cells: Cells) -> Var:
    shape, [scale] = cells.coef[:, 0], cells.others
    logs = cells.statistic(lambda rows: rows.total(np.log(rows.y)))
    constant = cells.count * (shape * pt.log(scale) + pt.gammaln(shape))
    return pt.switch(shape > 0, (shape - 1) * logs - cells.total / scale - constant, -np.inf)


def log_rising(alpha: Var, y: Var) -> Var:
    """``gammaln(alpha + y) - gammaln(alpha)``, by Stirling's series where the two would cancel.

    Their rounding errors would make the density rough, and NUTS would take ever smaller steps.
    """
    large = pt.maximum(alpha, 1e3)
    series = (large + y - 0.5) * pt.log1p(y / large) + y * pt.log(large) - y
    series += (1 / (large + y) - 1 / large) / 12
    return pt.switch(alpha > 1e4, series, pt.gammaln(alpha + y) - pt.gammaln(alpha))


def forms(family: str | None, params: tuple[Var, ...]) -> list[Form]:
    """The forms that a distribution with these parameters has, the cheapest first."""

    def linked(eta: Var | None, trials: Var = 1) -> list[Form]:
        return [] if eta is None else [Form(eta, [], None, linear=True, trials=trials)]

    match family, params:
        case "normal", (mu, sigma):
            return [Form(mu, [sigma], _normal, linear=True)]
        case "lognormal", (mu, sigma):
            return [Form(mu, [sigma], lambda cells: _normal(cells, np.log), linear=True)]
        case "bernoulli", (p,):
            return [Form(p, [], _successes, linear=False), *linked(_logit(p))]
        case "binomial", (n, p):
            return [Form(p, [], _successes, linear=False, trials=n), *linked(_logit(p), n)]
        case "poisson", (rate,):
            return [Form(rate, [], _poisson, linear=False), *linked(_log(rate))]
        case "exponential", (scale,):
            return [Form(scale, [], _exponential, linear=False)]
        case "gamma", (shape, scale):
            return [Form(shape, [scale], _gamma, linear=False)]
        case "t", (nu, mu, sigma):
            return [Form(mu, [nu, sigma], None, linear=True)]
        case "negative_binomial", (alpha, p) if (eta := _log_mean(alpha, p)) is not None:
            return [Form(eta, [alpha], None, linear=True)]
    return []


def _logit(chance: Var) -> Var | None:
    """That of a sigmoid, also if it is written as ``1 / (1 + exp(-eta))`` or from the odds."""
    if made_by(chance, ps.Sigmoid):
        return chance.owner.inputs[0]
    if not made_by(chance, ps.TrueDiv) or not made_by(chance.owner.inputs[1], ps.Add):
        return None
    above, below = chance.owner.inputs
    odds = [term for term in below.owner.inputs if constant_value(term) != 1]
    if len(below.owner.inputs) != 2 or len(odds) != 1 or not made_by(odds[0], ps.Exp):
        return None
    [exponent] = odds[0].owner.inputs
    if constant_value(above) == 1:
        return -exponent
    return exponent if equal_computations([above], odds) else None


def _log(mean: Var) -> Var | None:
    """That of ``exp(eta)``, also if it is multiplied or divided, as by an exposure."""
    if made_by(mean, ps.Exp):
        return mean.owner.inputs[0]
    if not made_by(mean, ps.Mul | ps.TrueDiv):
        return None
    known = {factor: _log(factor) for factor in mean.owner.inputs}
    if all(log is None for log in known.values()):
        return None
    logs = [
        pt.log(factor.astype(mean.dtype)) if known[factor] is None else known[factor]
        for factor in mean.owner.inputs
    ]
    return pt.add(*logs) if made_by(mean, ps.Mul) else pt.sub(*logs)


def _log_mean(alpha: Var, p: Var) -> Var | None:
    """``eta``, if PyMC made ``p`` from ``alpha`` and a mean of ``exp(eta)``."""
    nearby, stack = [], [(p, 0)]
    while stack:
        var, depth = stack.pop()
        nearby.append(var)
        stack += [(v, depth + 1) for v in var.owner.inputs] if var.owner and depth < 3 else []
    log_alphas = [pt.log(alpha)]
    if alpha.owner and alpha.owner.inputs[0].ndim == 0:
        log_alphas.append(pt.log(alpha.owner.inputs[0])[None])
    for mean in nearby:
        spellings = [alpha / (mean + alpha), *(pt.sigmoid(a - pt.log(mean)) for a in log_alphas)]
        if any(equal_computations([p], [spelling]) for spelling in spellings):
            return _log(mean)
    return None
