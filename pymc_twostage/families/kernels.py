"""The log density of one row of a generalised linear likelihood, for compiled loops."""

from pymc_twostage.graphs.vector_math import inlined, vector_exp, vector_log, vector_log1p

# Each row function takes the predictor, outcome, a second datum and the cell's parameter. It
# returns a term to add, a factor whose log to subtract, and derivatives in predictor and parameter.


@inlined
def binomial_row(eta: float, y: float, trials: float, more_trials: float) -> tuple[float, ...]:
    """``y eta - n softplus(eta)``, with ``n`` the sum of both kinds of trials.

    Its derivatives are ``y - n sigmoid(eta)`` in ``eta``, and ``-softplus(eta)`` in ``n``.
    """
    odds, total = vector_exp(-abs(eta)), trials + more_trials
    softplus = (eta if eta > 0 else 0.0) + vector_log1p(odds)
    chance = (1.0 if eta > 0 else odds) / (1 + odds)
    return y * eta - total * softplus, 1.0, y - total * chance, -softplus


@inlined
def poisson_row(eta: float, y: float, unused: float, nothing: float) -> tuple[float, ...]:
    """``y eta - exp(eta)``, whose derivative in ``eta`` is ``y - exp(eta)``."""
    rate = vector_exp(eta)
    return y * eta - rate, 1.0, y - rate, 0.0


@inlined
def student_row(eta: float, y: float, unused: float, precision: float) -> tuple[float, ...]:
    """``-log(b)``, with ``b = 1 + precision e²`` and ``e = y - eta``.

    Its derivatives are ``2 precision e / b`` in ``eta``, and ``-e² / b`` in the precision.
    """
    error = y - eta
    base = 1 + precision * error * error
    shrunk = error / base
    return -vector_log(base), 1.0, 2 * precision * shrunk, -error * shrunk
