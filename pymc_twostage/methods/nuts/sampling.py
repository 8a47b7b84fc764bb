"""Sample a joint density by NUTS in transported coordinates."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.nuts.approximation import NEAR_NORMAL, Approximation, approximated, modes
from pymc_twostage.methods.nuts.whole_model import WholeModel
from pymc_twostage.numerics.agreement import CHECKED_DRAWS, probes, spaced
from pymc_twostage.numerics.newton import RIVAL
from pymc_twostage.rewrite.joint import Joint
from pymc_twostage.runtime.display import Progress
from pymc_twostage.samplers.chains import USUAL_DEPTH, Chains, Whitened, mixed_chains
from pymc_twostage.samplers.settings import Stage2Settings

# The map follows a centred variable's mean linearly. If that is curved, and the prior has less
# than this share of the precision, the error of that outweighs a funnel.
LITTLE_SHRINKAGE = 0.2
WANTED_ESS_SHARE = 0.2  # from a tree whose depth is cut
STEP_OF_ONE = 1.55  # as measured at an acceptance of 0.8
SHALLOWEST, DEEPEST_CUT = 3, 5
CHUNK = 100  # draws that are placed at once


class NoDensity(Exception):
    """NUTS cannot run on this model. The message is the reason, as a clause for the user."""


class WrongDensity(NoDensity):
    """The density that NUTS would be given, or was, disagrees with the model's own."""


def transported_chains(
    joint: Joint,
    settings: Stage2Settings,
    rng: np.random.Generator,
    progress: Progress,
    title: str,
    known: Mapping[str, Array] | None = None,
    kernels: bool = False,
) -> tuple[WholeModel, Chains]:
    """The model as it was sampled, and its positions. ``lp`` is the density of those.

    The search for the map starts at any raw values that are ``known``.
    """
    whole = WholeModel(joint, kernels=kernels)
    found = _checked_approximation(whole, known or {}, rng)
    curved = [
        var
        for var in whole.scales.centred
        if np.median(found.conditional_sd[whole.places[var]]) ** 2 < LITTLE_SHRINKAGE
        and whole.has_curved_location(var)
    ]
    if curved:
        whole = WholeModel(joint, as_written=curved, kernels=kernels)
        found = _checked_approximation(whole, known or {}, rng)
    found, starts = _starts(whole, found, settings, rng)
    transport, is_near_normal = found.transport, found.excess.mean() < NEAR_NORMAL

    def placed(y: Array, lp: Array) -> None:
        for first in range(0, len(y), CHUNK):
            some = slice(first, first + CHUNK)
            log_jacobian, y[some] = transport.positions(y[some])
            lp[some] -= log_jacobian

    target = Whitened(
        transport,
        starts,
        watched=lambda x: whole.values(x).values(),
        placed=placed,
        is_near_normal=is_near_normal,
        depth=_depth(found) if is_near_normal and not whole.scales.leaves_funnels else USUAL_DEPTH,
    )
    try:
        chains = mixed_chains(target, settings, rng, progress, title)
    except RuntimeError as error:
        raise NoDensity("nutpie found no start with a finite gradient") from error
    chains.stats["lp"] += _checked_constant(whole, chains.x[spaced(len(chains.x))])
    return whole, chains


def _checked_approximation(
    whole: WholeModel, known: Mapping[str, Array], rng: np.random.Generator
) -> Approximation:
    if whole.density is None:
        raise NoDensity("the model has a discrete variable, or an op without a gradient")
    [x] = scattered(whole, [known], 0.0, rng)
    _checked_constant(whole, scattered(whole, [known] * CHECKED_DRAWS, 0.5, rng))
    return approximated(whole, x, rng)


def _checked_constant(whole: WholeModel, positions: Array) -> float:
    if (constant := whole.constant(positions)) is None:
        raise WrongDensity("its fast density is not the model's own")
    return constant


def scattered(
    whole: WholeModel, given: Sequence[Mapping[str, Array]], width: float, rng: np.random.Generator
) -> Array:
    """For each set of raw values, a position within ``width`` of it with a finite density."""
    found = []
    for raws in given:
        x = whole.position(raws)
        x = x if np.isfinite(whole.terms(x)).all() else whole.position({})
        near = next(probes(whole.terms, x, [width * whole.continuous], rng), None)
        found.append(x if near is None else near[0])
    return np.array(found)


def _starts(
    whole: WholeModel, found: Approximation, settings: Stage2Settings, rng: np.random.Generator
) -> tuple[Approximation, Array]:
    """The map of the highest mode that was seen, and a start for each chain around its own mode.

    Each chain climbs from the user's start, or from a point as scattered as those of ``pm.sample``.
    If that leads to another mode, R-hat will show it.
    """
    given = settings.starts or [{}] * settings.chains
    origins = [scattered(whole, [raws], 0.0 if raws else 1.0, rng)[0] for raws in given]
    peaks, gains = modes(found, origins)
    if gains[:, 0].max() > RIVAL:
        best = found.transport.positions(peaks[gains[:, 0].argmax()][None])[1][0]
        found = approximated(whole, best, rng)
        peaks, gains = modes(found, origins)
    transport, starts = found.transport, []
    for raws, peak, gain in zip(given, peaks, gains, strict=True):
        is_kept = gain.max() > (-np.inf if raws else -RIVAL)
        centre = peak if is_kept else np.zeros(whole.length)
        near = probes(lambda y: transport(y)[0], centre, [np.full(whole.length, 1.5)], rng)
        starts.append(next(near, (centre,))[0])
    return found, np.array(starts)


def _depth(found: Approximation) -> int:
    """That of a tree which is long enough for the slowest hyperparameter.

    On a standard Normal of ``n`` coordinates, steps are tuned to about ``STEP_OF_ONE / n^0.25``. A
    draw lies half a tree from the last, and a short move of length ``t`` is worth about ``t²/5`` of
    an independent draw, or less with any excess. NUTS itself would go on to ``t = pi``, which gains
    the means more than a fit needs, and the tails nothing.
    """
    slowest = 1 + found.excess[: len(found.transport.knees)].max(initial=0) / 2
    steps = np.sqrt(5 * WANTED_ESS_SHARE * slowest) / (STEP_OF_ONE * len(found.excess) ** -0.25)
    depth = max(np.ceil(np.log2(steps)) + 1, SHALLOWEST)
    return int(depth) if depth <= DEEPEST_CUT else USUAL_DEPTH
