"""A polynomial that stands in for a group's log-likelihood, so that NUTS needs no rows.

A smooth function of a few variables is fixed by its values and gradients at a few dozen points.
The stand-in is used only where the true density is finite at all of them, has next to no mass
beyond them and no rival mode, and agrees with the stand-in at draws that the fit has not seen.
"""

from dataclasses import dataclass
from functools import cache
from math import ceil

import numpy as np
from scipy.special import ndtri

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.likelihood.passes import Passes
from pymc_twostage.methods.two_stage.likelihood.polynomial import PolynomialDensity, Polynomials
from pymc_twostage.numerics.gaussians import Gaussians, closest
from pymc_twostage.numerics.matrices import inverse, spectrum, times
from pymc_twostage.numerics.monomials import Monomials, monomials
from pymc_twostage.numerics.newton import RIVAL
from pymc_twostage.samplers.priors import Priors

DEGREES = {1: 14, 2: 9, 3: 6, 4: 5, 5: 4, 6: 4}  # by the number of coordinates; else 3
CLOSE_FIT = 0.02  # of the tolerance: an error for which no further degree is paid
# A polynomial that misses its own points by so many tolerances is not worth sampling.
HOPELESS_MISFIT = 20
EDGE_DROP = 7.0  # nats from the centre to the edge of the region
RIVAL_ITERATIONS = 12  # a rival need only show its mass, so its search is a short one
# The draws at which a stand-in's error is measured, for a pass each: some in the bulk, and those of
# these ranks by distance from the centre.
TYPICAL_DRAWS, TAIL_RANKS = 10, (1, 4, 16, 64)


def tolerance(groups: int) -> float:
    """The error in nats that a stand-in may have, if there are so many groups.

    It falls with their number, as their errors add up in the hyperparameters.
    """
    return float(np.clip(0.5 / np.sqrt(groups), 0.005, 0.02))


@dataclass(frozen=True, eq=False)
class StandIns:
    """The stand-ins of a block.

    ``gaussians`` give each group's standard coordinates, and ``usable[group]`` marks sound fits.
    """

    gaussians: Gaussians
    polynomials: Polynomials
    usable: Array

    def of(self, chosen: Array) -> "StandIns":
        """The stand-ins of the groups at the ``chosen`` positions."""
        names = ("coefficients", "shift", "whitener", "power")
        parts = {name: getattr(self.polynomials, name).take(chosen, axis=-1) for name in names}
        return StandIns(
            self.gaussians.of(chosen), self.polynomials._replace(**parts), self.usable[chosen]
        )


@dataclass(frozen=True, eq=False)
class _Design:
    """The points of a fit, in standard coordinates, and their weights in it."""

    points: Array
    weights: Array
    radius: float

    @property
    def edge(self) -> Array:
        return np.linalg.norm(self.points, axis=1) > 0.999 * self.radius


@cache
def _design(size: int) -> _Design:
    """The centre and points out to the edge, in opposite pairs. Near ones count for more."""
    radius = 6.5 if size == 1 else 5 + 0.5 * size**0.5
    terms = len(monomials(size, DEGREES.get(size, 3)))
    pairs = max(ceil(terms / (size + 1)), 5) if size > 1 else 6
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(pairs, size, size)))[0]
    directions = directions.reshape(-1, size)[:pairs]
    if size == 2:  # few enough to be spread evenly, by the golden angle
        angles = np.arange(pairs) * np.pi * (5**0.5 - 1) / 2
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    ranks = (np.arange(pairs) + 1) / (pairs + 1)
    lengths = radius * ranks ** (1 if size == 1 else 0.7)
    if size > 3:  # the mass lies in a shell
        lengths = np.clip(size**0.5 + 0.4 + 1.1 * ndtri(ranks), 0.5, 0.95 * radius)
    half = np.vstack([directions * lengths[:, None], radius * np.eye(size)])
    points = np.vstack([np.zeros(size), half, -half])
    beyond = np.maximum(np.linalg.norm(points, axis=1) - size**0.5, 0)
    return _Design(points, np.exp(-(beyond**1.5) / 2.5), radius)


@cache
def _solver(size: int, degree: int) -> tuple[Array, Array]:
    """The weighted design matrix for values and then gradients, and its pseudo-inverse."""
    design, terms = _design(size), monomials(size, degree)
    both = np.concatenate(
        [terms.at(design.points)[:, None], terms.gradients(design.points)], axis=1
    )
    matrix = (both * design.weights[:, None, None]).reshape(-1, len(terms))
    scale = np.linalg.norm(matrix, axis=0)
    return matrix, np.linalg.pinv(matrix / scale) / scale[:, None]


def radius(size: int) -> float:
    """The radius, in ``size`` standard coordinates, of the region where a polynomial is fitted."""
    return _design(size).radius


@np.errstate(all="ignore")
def _least_squares(
    passes: Passes, gaussians: Gaussians, allowed: float, wanted: Array
) -> tuple[Array, Monomials, Array]:
    """The log densities at the design's points, and the lowest polynomials that fit them.

    The log densities are ``[point, group]``, and the coefficients ``[monomial, group]``. Only the
    ``wanted`` groups decide the degree.
    """
    size = gaussians.mean.shape[1]
    design = _design(size)
    found = [passes(gaussians.at(z)) for z in design.points]
    logps, gradients = map(np.array, zip(*found, strict=True))
    logps -= logps[0]
    known = np.concatenate([logps[..., None], times(gaussians.root.mT, gradients)], axis=-1)
    weighted = (known.mT * design.weights[:, None, None]).reshape(-1, len(gaussians.mean))
    wanted = wanted & np.isfinite(weighted).all(axis=0)
    for degree in range(2, DEGREES.get(size, 3) + 1):
        matrix, solver = _solver(size, degree)
        coefficients = solver @ weighted
        if abs(matrix @ coefficients - weighted)[:, wanted].max(initial=0) < CLOSE_FIT * allowed:
            break
    return logps, monomials(size, degree), coefficients


@np.errstate(all="ignore")
def around(passes: Passes, gaussians: Gaussians, allowed: float) -> Array:
    """The coefficients ``[monomial, group]`` of polynomials around given Gaussians.

    They are NaN for a group that misses the points of its own fit. Passing that proves nothing
    elsewhere, so the caller must check its draws against the true likelihood.
    """
    design = _design(gaussians.mean.shape[1])
    logps, terms, coefficients = _least_squares(
        passes, gaussians, allowed, np.ones(len(gaussians.mean), bool)
    )
    misfit = abs(terms.at(design.points) @ coefficients - logps) * design.weights[:, None]
    return np.where(misfit.max(axis=0) < 100 * allowed, coefficients, np.nan)


@np.errstate(all="ignore")
def fitted(passes: Passes, start: Gaussians, allowed: float, rng: np.random.Generator) -> StandIns:
    """Stand-ins around each group's posterior, marked as usable if nothing speaks against them.

    Their error is measured later, at the draws that NUTS makes from them.
    """
    main, mass = closest(passes.with_priors, start, 40)
    block = passes.block
    size = main.mean.shape[1]
    found = np.isfinite(mass)
    design, split = _design(size), slice(block.split.shape[1])
    gaussians = _stretched(main.where(found, start), block.working)
    logps, terms, coefficients = _least_squares(passes, gaussians, allowed, found)
    points = np.array([gaussians.at(z) for z in design.points])
    prior = block.working
    total = logps + prior(points[..., split])[0]
    usable = found & np.isfinite(coefficients).all(axis=0)
    usable &= (total[design.edge] < total[0] - EDGE_DROP).all(axis=0)
    polynomials = Polynomials(
        parent=terms.parent,
        variable=terms.variable,
        coefficients=coefficients,
        shift=times(prior.whitener, gaussians.mean[:, split] - prior.centre).T.copy(),
        whitener=np.moveaxis(prior.whitener @ gaussians.root[:, split], 0, -1).copy(),
        power=prior.power.T.copy(),
        radius=design.radius,
    )
    # A polynomial that misses its own points may have peaks that would trap a whole block.
    own_points = np.repeat(design.points[..., None], block.size, axis=2)
    misfit = PolynomialDensity(polynomials).at_each(own_points)[0] - total
    usable &= (abs(misfit) * design.weights[:, None]).max(axis=0) < HOPELESS_MISFIT * allowed
    return StandIns(gaussians, polynomials, _unrivalled(passes, gaussians, mass, usable, rng))


def _stretched(gaussians: Gaussians, prior: Priors) -> Gaussians:
    """Gaussians that are wider where only a heavy-tailed working prior holds a group.

    The likelihood is nearly flat that way, so the polynomial loses nothing by it.
    """
    split = slice(prior.power.shape[1])
    power = np.where(prior.power > 0, prior.power, 1e3).min(axis=1, initial=1e3)
    reach = np.maximum(
        np.sqrt(power * np.expm1(3 * EDGE_DROP / power)) / radius(gaussians.mean.shape[1]), 1
    )
    if (reach == 1).all():
        return gaussians
    own = gaussians.root[:, split]
    shares, axes = spectrum(own.mT @ prior.precision @ own)
    left = 1 - shares.clip(0, 1) * (1 - reach[:, None] ** -2)
    return Gaussians(gaussians.mean, gaussians.root @ (axes / np.sqrt(left)[:, None]) @ axes.mT)


def _unrivalled(
    passes: Passes, gaussians: Gaussians, mass: Array, usable: Array, rng: np.random.Generator
) -> Array:
    """Those of the usable groups in which no other mode is found.

    A concave function lies under its tangents, and has one mode. So the search goes on only from
    the scattered points whose tangent passes below the peak. Three starts can find a rival, but
    cannot prove that there is none.
    """
    if not usable.any():
        return usable
    origin = passes.block.by_group(passes.block.start)
    scatter = rng.uniform(-2, 2, origin.shape)
    peak, whitener = passes(gaussians.mean)[0], inverse(gaussians.root)
    for probe in (origin + scatter, origin - scatter, -gaussians.mean):
        logp, gradient = passes(probe)
        tangent = logp + (gradient * (gaussians.mean - probe)).sum(axis=1)
        if (doubtful := usable & (tangent < peak - 1)).any():
            again = Gaussians.around(probe).where(doubtful, gaussians)
            other, other_mass = closest(passes.with_priors, again, RIVAL_ITERATIONS)
            distance = np.linalg.norm(times(whitener, other.mean - gaussians.mean), axis=1)
            usable = usable & ~((other_mass > mass - RIVAL) & (distance > radius(origin.shape[1])))
    return usable


@np.errstate(all="ignore")
def measured_error(passes: Passes, stand_ins: StandIns, chosen: Array, z: Array) -> Array:
    """The sd of true minus stand-in log density over draws ``z[draw, coordinate, group]``.

    ``chosen`` says which groups of the block these are. Typical draws speak for the bulk, and the
    farthest few for the share of the pool that lies as far out. It is an estimate from 14 draws
    that the fit has not seen, and no bound: a feature that lies between them is missed.
    """
    count, groups = len(z), np.arange(len(chosen))
    ranks = np.minimum(TAIL_RANKS, count)
    distances = np.ascontiguousarray(np.einsum("nig,nig->gn", z, z))
    farthest = np.argpartition(distances, count - ranks, axis=1)[:, count - ranks].T
    typical = np.linspace(0, count - 1, TYPICAL_DRAWS).astype(int)
    tested = np.concatenate([z[typical], z[farthest, :, groups].mT])
    points, true = passes.block.by_group(passes.block.start), []
    for some in tested:
        points[chosen] = stand_ins.gaussians.at(some.T)
        true.append(passes.with_priors(points)[0][chosen])
    errors = np.array(true) - PolynomialDensity(stand_ins.polynomials).at_each(tested)[0]
    errors -= errors[:TYPICAL_DRAWS].mean(axis=0)
    bulk = errors[:TYPICAL_DRAWS].var(axis=0, ddof=1)
    # Where the stand-in is too low, the pool lacks more draws than it shows.
    tails = np.maximum(abs(errors), np.expm1(errors))[TYPICAL_DRAWS:]
    return np.nan_to_num(np.sqrt(bulk + ranks / count @ tails**2), nan=np.inf)
