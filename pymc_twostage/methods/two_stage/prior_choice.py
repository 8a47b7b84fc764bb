"""Proper working priors for groups that need one. Any is valid, as stage 2 divides it out."""

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np
import scipy.stats

from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.two_stage.marginal.estimate import Estimate
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.stage2.correction import anchor_offset
from pymc_twostage.methods.two_stage.stage2.sampling import Trace
from pymc_twostage.methods.two_stage.stage2.target import Target
from pymc_twostage.numerics.matrices import inverse, log_determinant, positive, root, times
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Variable
from pymc_twostage.samplers.priors import WorkingPrior

Values = Mapping[Var, Array]
SIMULATIONS = 250
HEAVIEST, LIGHTEST = 4.0, 200.0  # degrees of freedom
FEWEST_PEERS = 5
NEIGHBOURS_SCATTER = 1.5
DISTINCT = 2.0  # standard errors from zero, at which a population's variance is told from none
RELIABLE = 0.5  # the share of a group's posterior precision from which its rows outweigh its prior


@np.errstate(all="ignore")
def from_estimate(estimate: Estimate) -> list[WorkingPrior]:
    """Each group's prior in the estimated population, widened by how uncertain that is.

    With ``r`` the share of a group's posterior precision that its rows give, the log of the
    population's scale has a variance of about ``1 / (2 Σ r²)``, and its centre one of ``1 / Σ r``.
    """
    population, roots = estimate.prior, estimate.groups.root
    reliability = np.nan_to_num(np.einsum("gij,gji->gi", roots @ roots.mT, estimate.information))
    reliability = reliability.clip(0, 1)
    squares = np.maximum((reliability**2).sum(axis=0), 0.5)
    widening = np.exp((2 * squares) ** -0.5) * np.sqrt(1 + 1 / (1 + reliability.sum(axis=0)))
    freedom = np.clip(squares, HEAVIEST, LIGHTEST)
    # Where the population is nearly flat, the prior is 30 times as wide as the posterior.
    covariance = inverse(population.precision + 1e-3 * inverse(roots @ roots.mT))
    centre = population.point + times(covariance, population.grad)
    scale = np.sqrt(np.einsum("gii->gi", covariance))
    correlation = covariance / (scale[:, None] * scale[..., None])
    independent = np.eye(scale.shape[1])
    correlation += (independent - correlation) / max(squares.min(initial=np.inf) ** 0.5, 1)
    return [
        WorkingPrior(c, s, freedom, r, "pilot")
        for c, s, r in zip(centre, scale * widening, correlation, strict=True)
    ]


def may_collapse(estimate: Estimate) -> bool:
    """Whether the groups say so little in some direction that the population may have no width.

    With ``r`` as in ``from_estimate``, the Fisher information puts the population's variance
    ``sqrt(Σ r² / 2)`` standard errors above zero. That is small for any few groups, so their
    typical ``r`` must be low too: rows that outweigh the prior show the groups to differ.
    """
    roots = estimate.groups.root
    reliability = np.nan_to_num(roots @ roots.mT @ estimate.information, posinf=0, neginf=0)
    squares = np.linalg.eigvals((reliability @ reliability).sum(axis=0)).real.min(initial=np.inf)
    return bool(squares / 2 < DISTINCT**2 and squares / len(roots) < RELIABLE**2)


@np.errstate(all="ignore")
def share_under_flat(estimate: Estimate) -> Array:
    """The share of a pool under a flat prior that its weights would leave, were all Gaussian."""
    population = estimate.prior
    identity = np.eye(estimate.information.shape[1])
    noise = inverse(estimate.information + 1e-6 * population.precision)
    once, twice = (identity + n * noise @ population.precision for n in (1, 2))
    distance = (population.grad * times(once @ inverse(twice) @ noise, population.grad)).sum(axis=1)
    return np.nan_to_num(np.exp(log_determinant(twice) / 2 - log_determinant(once) - distance))


def from_pilot(
    blueprint: Blueprint,
    target: Target,
    trace: Trace,
    *,
    step: Array | float,
    rng: np.random.Generator,
) -> list[WorkingPrior]:
    """Each group's population prior, averaged over the hyperparameters and a little wider.

    Its tails follow those of that average. Light ones pull an outlying group's pool to where the
    population will put it; heavy ones cover an uncertain population scale. The priors are for
    pools whose anchor has moved by ``step``.
    """
    split = _split_variables(blueprint)
    points = _points_of(target, trace)
    linked = target.linked.names if target.linked else []
    alone = [var for var in split if var.name not in linked]
    points, complete = _simulated(blueprint, alone, points, rng)
    if linked:
        points = _given_neighbours(blueprint, target, trace, points, rng)
    draws = _coordinates(blueprint, points)

    offsets, column = anchor_offset(target, trace) - step, 0
    for var in split:  # undo the shear, which has carried the values away from that anchor
        width = blueprint.joint.env.point[var.raw].size // len(blueprint.labels)
        move = target.tables[var.name].move(offsets) if var.name in target.tables else None
        if move is not None:
            draws[..., column : column + width] -= move.reshape(*draws.shape[:2], width)
        column += width

    if not (
        complete or linked
    ):  # the prior cannot be simulated, so all groups' draws take its place
        return [_wide(draws.reshape(-1, draws.shape[2]), "pilot")] * len(blueprint.labels)
    return _around_population(draws)


def provisional(
    blueprint: Blueprint, pools: Mapping[int, Pool], rng: np.random.Generator
) -> list[WorkingPrior]:
    """Wide priors for a first pass: from the groups that have pools, or else from the model."""
    count = len(blueprint.labels)
    if len(pools) < FEWEST_PEERS:
        draws = _coordinates(blueprint, _prior_predictive(blueprint, rng))
        return [_wide(draws[:, group], "provisional") for group in range(count)]
    peers, points = [pools[group] for group in sorted(pools)], []
    for _ in range(max(1, SIMULATIONS // count)):
        chosen = [peers[n] for n in rng.integers(len(peers), size=count)]
        picks = [(pool, rng.integers(pool.size)) for pool in chosen]
        point = {}
        for var in _split_variables(blueprint):
            values = [pool.flat(pool.draws[var.name])[draw] for pool, draw in picks]
            point[var.value] = np.stack(values, blueprint.layout(var).dim)
        points.append(point)
    draws = np.vstack(list(_coordinates(blueprint, points)))
    return [_wide(draws, "provisional")] * count


def _split_variables(blueprint: Blueprint) -> list[Variable]:
    return [var for var in blueprint.roles.split if not var.discrete]


def _points_of(target: Target, trace: Trace) -> list[Values]:
    """Each draw of a trace, on the variables' own scale."""
    naturals = target.over_states(target.naturals, trace.states)
    variables = [var.value for var in (*target.commons, *target.variables)]
    points: list[Values] = []
    for n, commons in enumerate(zip(*naturals, strict=True)):
        values = [*commons, *target.pooled_values(trace.state(n))]
        points.append(dict(zip(variables, values, strict=True)))
    return points


def _prior_predictive(blueprint: Blueprint, rng: np.random.Generator) -> list[Values]:
    joint = blueprint.joint
    variables = [var for var in joint.variables.values() if var not in blueprint.roles.local]
    example = {var.value: joint.env.point[var.value] for var in variables}
    points, _ = _simulated(blueprint, variables, [example] * SIMULATIONS, rng)
    return points


def _simulated(
    blueprint: Blueprint,
    variables: Sequence[Variable],
    points: Sequence[Values],
    rng: np.random.Generator,
) -> tuple[list[Values], bool]:
    """The points with these variables redrawn, and whether all of them could be."""
    joint = blueprint.joint
    new = [dict(point) for point in points]
    complete = True
    for var in variables:
        try:
            simulate = joint.simulator(var.name)
            draws = [simulate(point, rng) for point in new]
        except (NotImplementedError, TypeError, ValueError, AttributeError):
            complete = False
            continue
        for point, draw in zip(new, draws, strict=True):
            point[var.value] = np.broadcast_to(draw, joint.env.shape(var.value))
    return list(new), complete


def _given_neighbours(
    blueprint: Blueprint,
    target: Target,
    trace: Trace,
    points: Sequence[Values],
    rng: np.random.Generator,
) -> list[Values]:
    """The points with each linked group redrawn from its prior given the other groups.

    The neighbours have already moved towards a group's own rows, so their scatter is enlarged.
    """
    assert target.linked is not None
    means, noises = [], []
    for n in range(len(trace)):
        near = target.conditional_weighting(trace.state(n)).neighbours
        assert near is not None
        covariance = inverse(positive(near.precision, least=1e-12))
        means.append(near.current + times(covariance, near.gradient))
        noises.append(times(root(covariance), rng.normal(size=near.current.shape)))
    centre = np.mean(means, axis=0)
    draws = centre + NEIGHBOURS_SCATTER * (np.array(means) - centre) + np.array(noises)

    new = [dict(point) for point in points]
    for name in target.linked.names:
        table = target.tables[name]
        shape = table.shape
        own, draws = np.split(draws, [prod(shape)], axis=-1)
        for point, values in zip(new, own, strict=True):
            values = np.moveaxis(values.reshape(-1, *shape), 0, table.dim)
            point[blueprint.joint.variables[name].value] = values
    return list(new)


def _coordinates(blueprint: Blueprint, points: Sequence[Values]) -> Array:
    """The split variables' unconstrained values as ``[point, group, coordinate]``."""
    split, count = _split_variables(blueprint), len(blueprint.labels)
    forward = blueprint.joint.env.folded([var.forward for var in split])
    unconstrain = Interpreter([var.value for var in split], forward)
    found = []
    for point in points:
        raws = unconstrain(*(point[var.value] for var in split))
        parts = [
            np.moveaxis(raw, blueprint.layout(var).dim, 0).reshape(count, -1)
            for var, raw in zip(split, raws, strict=True)
        ]
        found.append(np.hstack([np.empty((count, 0)), *parts]))
    return np.array(found)


def _around_population(draws: Array) -> list[WorkingPrior]:
    """Student-t priors with the kurtosis of ``draws[point, group, coordinate]``."""
    centre, spread = _location_and_spread(draws)
    standard = ((draws - centre) / spread).reshape(-1, draws.shape[2])
    with np.errstate(all="ignore"):
        kurtosis = scipy.stats.kurtosis(standard)
    freedom = np.fmax(np.minimum(4 + 6 / np.maximum(kurtosis, 1e-9), LIGHTEST), HEAVIEST)
    widening = 1 + 0.15 / np.sqrt(max(len(freedom), 1))
    scale = spread * widening / scipy.stats.t.ppf(0.9, freedom)
    correlation = _correlation(standard)
    return [
        WorkingPrior(c, s, freedom, correlation, "pilot")
        for c, s in zip(centre, scale, strict=True)
    ]


def _location_and_spread(draws: Array) -> tuple[Array, Array]:
    """The median, and half the distance between the deciles; 1 where the draws have none."""
    low, centre, high = np.quantile(
        np.nan_to_num(draws, posinf=700, neginf=-700), [0.1, 0.5, 0.9], axis=0
    )
    return centre, np.where(high > low, (high - low) / 2, 1.0)


def _wide(draws: Array, kind: str) -> WorkingPrior:
    centre, spread = _location_and_spread(draws)
    size = len(centre)
    return WorkingPrior(centre, spread, np.full(size, HEAVIEST), np.eye(size), kind)


def _correlation(standard: Array) -> Array:
    """Of the columns, a little weakened, and unmoved by far draws."""
    tame = np.nan_to_num(standard).clip(-2, 2)
    moments = tame.T @ tame + 1e-9 * np.eye(tame.shape[1])
    scale = np.sqrt(np.diag(moments))
    return 0.95 * moments / np.outer(scale, scale) + 0.05 * np.eye(len(scale))
