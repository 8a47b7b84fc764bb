"""Fit the transport map, and find a start for each chain.

Each round measures the curvature, builds the map from it, and climbs in the new coordinates. Both
are averaged over two points, one sd either side of the centre in every coordinate. That is the
fixed point of Gaussian variational inference, which unlike a mode stays out of funnels.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.nuts.order import order_of
from pymc_twostage.methods.nuts.quadratic import Quadratic, measured
from pymc_twostage.methods.nuts.transport import Transport, Transporter
from pymc_twostage.methods.nuts.whole_model import WholeModel
from pymc_twostage.numerics.agreement import probes
from pymc_twostage.numerics.matrices import spectrum

MOST_ROUNDS, STEPS_IN_A_ROUND, STEPS_FROM_AFAR = 15, 20, 100
SETTLED = 0.5  # nats gained in a round: a move of one sd
FIRST_STEP, STEP = 1e-6, 0.2  # of differences: before any scale is known, and in conditional sds
PROBES, MEDIAN_SQUARE = 24, 0.455  # points for the excess, and the median of a chi-square
NEAR_NORMAL = 0.5  # as a mean excess
HYPER_STEP = 1e-3  # in softened coordinates, where no sd is much over 1
MOST_WIDENING = 30  # of a hyperparameter's sd, by integrating out the effects


class Approximation(NamedTuple):
    """A map, the ``noise`` in its coordinates by which it was fitted, and how well it fits.

    A standard Normal has the gradient ``-y``. The mean square of any difference from that is each
    coordinate's ``excess`` of precision, given the others, over 1.
    """

    transport: Transport
    noise: Array
    conditional_sd: Array  # in the model's vector
    excess: Array


@np.errstate(all="ignore")
def approximated(whole: WholeModel, x: Array, rng: np.random.Generator) -> Approximation:
    """The map around the mode that lies uphill of ``x``, where the density must be finite.

    Short differences suit a smooth density best. If they leave it far from a Normal, it may have
    kinks, and secants over whole sds are tried as well. They point at the centre, as those beyond
    the last kink would see no curvature.
    """
    smooth = _fitted(whole, x, rng, is_rough=False)
    if smooth.excess.mean() < NEAR_NORMAL:
        return smooth
    rough = _fitted(whole, x, rng, is_rough=True)
    return rough if rough.excess.mean() < smooth.excess.mean() else smooth


def _fitted(whole: WholeModel, x: Array, rng: np.random.Generator, is_rough: bool) -> Approximation:
    nearby = next(probes(whole.terms, x, [np.full(len(x), 0.1)], rng), (x,))[0]
    order = order_of(whole, nearby, rng)
    transporter, hypers = Transporter(whole, order), len(order.hypers)
    signs = np.append(np.zeros(hypers), rng.choice([-1.0, 1.0], len(x) - hypers))
    points, steps, sd = x[None], np.full(len(x), FIRST_STEP), np.zeros(len(x))
    # A round that fails leaves the map of the one before, and at first that is none.
    best, best_noise = transporter.around(x, Quadratic.plain(transporter.prior)), 0 * signs
    for _ in range(MOST_ROUNDS):
        try:
            quadratic = measured(whole, order, points, steps, rng)
            transport = transporter.around(points.mean(axis=0), quadratic)
            noise = _bearable(transport, signs)
            transport = _sheared(transport, noise)
        except np.linalg.LinAlgError:
            break
        y, logp = _climbed(transport, np.zeros(len(x)), noise, STEPS_IN_A_ROUND)
        if not np.isfinite(logp):
            break
        best = replace(transport, origin=transport.origin + y + y[:hypers] @ transport.shear)
        best_noise, sd[order.effects] = noise, quadratic.conditional_sd
        gain = logp - _mean(transport, np.zeros(len(x)), noise)[0]
        if len(points) > 1 and not gain > SETTLED:
            break
        points = best.positions(np.array([noise, -noise]))[1]
        inwards = np.copysign(quadratic.sd, (points[1] - points[0])[order.effects])
        steps[order.effects] = inwards if is_rough else STEP * quadratic.conditional_sd
    y = rng.standard_normal((PROBES, len(x)))
    excess = np.nan_to_num((best.at_each(y)[1] + y) ** 2, nan=np.inf, posinf=np.inf)
    return Approximation(best, best_noise, sd, np.median(excess, axis=0) / MEDIAN_SQUARE)


def _mean(transport: Transport, y: Array, noise: Array) -> tuple[float, Array]:
    """The log density and its gradient, averaged over ``y + noise`` and ``y - noise``."""
    logps, gradients = transport.at_each(np.array([y + noise, y - noise]))
    if np.isfinite(logps).all() and np.isfinite(gradients).all():
        return logps.mean(), gradients.mean(axis=0)
    return -np.inf, np.zeros(len(y))


def _bearable(transport: Transport, signs: Array) -> Array:
    """The signs, shrunk until the density falls by little more than a standard Normal's would."""
    zeros = np.zeros(len(signs))
    top = _mean(transport, zeros, zeros)[0]
    for share in 0.5 ** np.arange(30):
        if top - _mean(transport, zeros, share * signs)[0] < len(signs) + 5:
            break
    return share * signs


def _sheared(transport: Transport, noise: Array) -> Transport:
    """With the hyperparameters whitened, and the mean of the noise following them linearly."""
    hypers, n = transport.shear.shape
    moves = HYPER_STEP * np.eye(hypers, n)
    falls = [_mean(transport, -move, noise)[1] - _mean(transport, move, noise)[1] for move in moves]
    columns = np.reshape(falls, (hypers, n)) / (2 * HYPER_STEP)
    own, cross = columns[:, :hypers], columns[:, hypers:]
    scale = np.maximum(abs(np.diagonal(own)), 1.0) ** -0.5
    sizes, axes = spectrum(scale[:, None] * (own - cross @ cross.T) * scale)
    root = (axes / np.sqrt(np.maximum(abs(sizes), MOST_WIDENING**-2.0))) @ axes.T * scale
    return replace(transport, shear=root @ np.hstack([np.eye(hypers), -cross]) - np.eye(hypers, n))


def _climbed(transport: Transport, y: Array, noise: Array, steps: int) -> tuple[Array, float]:
    """A higher point after so many steps of L-BFGS, and the mean density around it."""
    start = _mean(transport, y, noise)[0]
    wall = 10 + abs(start)  # the line search cannot step back from an infinite value

    def loss(y: Array) -> tuple[float, Array]:
        logp, gradient = _mean(transport, y, noise)
        return (start - logp, -gradient) if start - logp < wall else (wall, np.zeros(len(y)))

    if not np.isfinite(start):
        return y, start
    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 0, "gtol": 0.03}
    found = minimize(loss, y, jac=True, method="L-BFGS-B", options=options)
    return (found.x, start - found.fun) if found.fun < 0 else (y, start)


@np.errstate(all="ignore")
def modes(found: Approximation, origins: Sequence[Array]) -> tuple[list[Array], Array]:
    """The ``y`` of the mode uphill of each position, and how far it is above the map's own.

    That is ``[mode, 2]``: around each mode, and at the mode itself. The first counts too little
    for one that is narrower than the map's own, and the second for one that is wider.
    """
    transport, noise, zeros = found.transport, found.noise, np.zeros(len(found.noise))
    peaks = [
        _climbed(transport, transport.coordinates(x), noise, STEPS_FROM_AFAR)[0] for x in origins
    ]
    heights = [
        [_mean(transport, y, around)[0] for around in (noise, zeros)] for y in (zeros, *peaks)
    ]
    gains = np.subtract(heights[1:], heights[0])
    return peaks, np.where(np.isnan(gains), -np.inf, gains)
