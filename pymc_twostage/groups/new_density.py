"""The density of new levels and new rows, in groups that are independent given the fit's draws.

The model is taken as written, so it may have a single group, or known and new levels side by side.
Which entries of its density see which new level is found by moving the levels.
"""

from collections.abc import Callable, Hashable
from copy import copy
from functools import cached_property, partial
from math import prod

import numpy as np
import pytensor.tensor as pt
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pymc_twostage.compat import coords_of
from pymc_twostage.errors import SplitError
from pymc_twostage.graphs.walk import Array, Var, inputs_of, substitute
from pymc_twostage.groups.batched import Batched
from pymc_twostage.groups.integrand import IN_CACHE, MOST_COORDINATES
from pymc_twostage.groups.matching import Matched
from pymc_twostage.groups.population import has_potential, prior_links, prior_parts, with_new_levels
from pymc_twostage.groups.posterior import CELLS
from pymc_twostage.groups.priors import ensure_integrable, integrates_to_one
from pymc_twostage.groups.quadrature import LOG_2PI, LogDensity
from pymc_twostage.groups.terms import GroupSums, entries, has_rows

POPULATION_DRAWS = 100  # that show where the population lies
FEWEST_AT_ONCE = 20  # draws, so that what they share costs little beside their rows
PROBES = 8  # draws at which levels are moved, since a row may see one in only some of them


class NewDensity:
    """The log density of each group at points ``[draw, group, coordinate]``.

    The coordinates are a group's unconstrained new values, padded with standard Normal ones. New
    levels that share a row or a prior are one group. One more group, the last, has no values, and
    the rows that see no new level. ``population`` holds such points from the prior.
    """

    def __init__(self, found: Matched, rng: np.random.Generator) -> None:
        self.found, joint = found, found.posterior.joint
        self.variables = found.growing[::-1]  # children first, so that Cholesky factors stay sparse
        for var in self.variables:
            ensure_integrable(var, joint.terms[var.name], has_potential(joint, var))
        self.is_normalised = all(
            integrates_to_one(found.model, var, joint.terms[var.name])
            and not has_potential(joint, var)
            and not any(prior_links(joint, var, axis) for axis in found.new_axes(var))
            for var in self.variables
        )
        draws = found.posterior.evenly_spaced(POPULATION_DRAWS)
        raws = self._raws_of(with_new_levels(found, draws, rng), len(draws))
        self._build_graphs()
        self.levels = self._numbered_levels()
        self._find_groups(
            draws[:PROBES], [raw[:PROBES] for raw in raws], [raw[-PROBES:] for raw in raws]
        )
        self.population = rng.normal(size=(len(draws), self.real.size))
        for raw, level, places in zip(raws, self.levels, self.places, strict=True):
            self.population[:, places] = raw[:, level >= 0]
        self.population = self.population.reshape(len(draws), *self.real.shape)

    def _raws_of(self, values: dict[str, Array], count: int) -> list[Array]:
        env = self.found.posterior.joint.env
        graphs = env.folded([var.forward for var in self.variables])
        inputs = self.found.posterior.joint.read_by(*graphs)
        program = Batched([], [var.value for var in inputs], [], graphs)
        return program.at_once([], [values[var.name] for var in inputs], count)() if graphs else []

    def _build_graphs(self) -> None:
        """Programs from the known values and the raw new ones to entries, or to variables."""
        found, joint = self.found, self.found.posterior.joint
        raws = {var: var.raw.type() for var in self.variables}
        whole: dict[Var, Var] = {}
        jacobians = []
        for var in found.growing:
            graphs = joint.env.folded([var.backward, var.jacobian])
            value, jacobian = substitute(graphs, whole | {var.raw: raws[var]})
            new = found.is_new(var)
            whole[var.value] = value if new.all() else pt.where(new, value, var.value)
            jacobians += [jacobian] if var.transform else []
        priors = dict.fromkeys(part for var in self.variables for part in prior_parts(joint, var))
        rows = [part for t in joint.terms.values() if has_rows(joint, t) for part in t.parts]
        self.prior_parts = substitute(entries(joint.env, list(priors)), whole) + jacobians
        parts = self.prior_parts + substitute(entries(joint.env, rows), whole)
        values = [whole[var.value] for var in self.variables]
        read = inputs_of(*parts, *values)
        self.known = [var for var in joint.variables.values() if var.value in read]
        found.posterior.ensure_has([var.name for var in self.known])
        inputs = [var.value for var in self.known], list(raws.values())
        self.program, self.prior_program, self.values_program = (
            Batched([], *inputs, outputs) for outputs in (parts, self.prior_parts, values)
        )

    def _at(self, program: Batched, draws: Array) -> Callable[..., list[Array]]:
        known = [self.found.posterior.values[var.name][draws] for var in self.known]
        return program.at_once([], known, len(draws))

    def _numbered_levels(self) -> list[Array]:
        """For each raw element the number of its new level, counted over all variables, or -1."""
        levels, count = [], 0
        for var in self.variables:
            new = self.found.is_new(var)
            numbers = np.where(new, count + np.cumsum(new).reshape(new.shape) - 1, -1)
            levels.append(np.broadcast_to(numbers, self.found.posterior.joint.env.shape(var.raw)))
            count += new.sum()
        return levels

    def _find_groups(self, draws: Array, raws: list[Array], others: list[Array]) -> None:
        """Join the levels that meet in an entry, and lay out each group's coordinates."""
        function = self._at(self.program, draws)
        before = function(*raws)
        sizes = [prod(part.shape[1:]) for part in before]
        count = 1 + max((level.max() for level in self.levels), default=-1)

        def moved(position: int, chosen: Array) -> Array:
            changed = list(raws)
            changed[position] = np.where(chosen, others[position], raws[position])
            pairs = zip(function(*changed), before, strict=True)
            differs = [(a != b) & ~(np.isnan(a) & np.isnan(b)) for a, b in pairs]
            return np.concatenate([x.any(axis=0).ravel() for x in differs])

        edges = [np.empty((2, 0), int)]
        for position, level in enumerate(self.levels):
            entry, seen = _levels_seen(partial(moved, position), level)
            edges.append(np.stack([count + entry, seen]))
        first, second = np.hstack(edges)
        nodes = count + sum(sizes)
        graph = coo_array((np.ones(len(first)), (first, second)), shape=(nodes, nodes))
        _, component = connected_components(graph, directed=False)
        self.group_of_level = component[:count]  # components are numbered by their first node
        rest = 1 + self.group_of_level.max(initial=-1)
        owners = np.split(np.minimum(component[count:], rest), np.cumsum(sizes)[:-1])
        priors = [np.where(x == rest, -1, x) for x in owners[: len(self.prior_parts)]]
        rows = owners[len(priors) :]
        self.sums, self.prior_sums = GroupSums(priors + rows, rest + 1), GroupSums(priors, rest + 1)
        self.rows = GroupSums(rows, rest + 1).counts
        self._lay_out(rest + 1)

    def _lay_out(self, groups: int) -> None:
        """``places`` has, for each variable's new raw values, their positions in a flat point."""
        owners = [self.group_of_level[level[level >= 0]] for level in self.levels]
        owner = np.concatenate([np.empty(0, int), *owners])
        sizes = np.bincount(owner, minlength=groups)
        if sizes.max() > MOST_COORDINATES:
            raise SplitError(
                f"{sizes.max():,} new values depend on each other through shared rows or a linked "
                f"prior, and at most {MOST_COORDINATES} can be integrated out. Update with fewer "
                "new levels at a time, or fit the model again on all the rows."
            )
        self.real = np.arange(sizes.max(initial=1)) < sizes[:, None]
        places = np.empty(len(owner), int)
        places[np.argsort(owner, kind="stable")] = np.flatnonzero(self.real)
        self.places = np.split(places, np.cumsum([len(x) for x in owners]))[:-1]

    @cached_property
    def labels(self) -> list[tuple[str, Hashable]]:
        """For each new group, the dim and the label of its outermost level, or of several."""
        coords, groups = coords_of(self.found.model), iter(self.group_of_level)
        members: dict[int, dict[tuple[str, str], list[Hashable]]] = {}
        for var in self.variables:
            axes = self.found.new_axes(var)
            dims = [str(var.dims[axis]) for axis in axes]
            for index in np.argwhere(self.found.is_new(var))[:, axes]:
                label = [coords[dim][n] for dim, n in zip(dims, index, strict=True)]
                own = members.setdefault(next(groups), {}).setdefault(
                    (":".join(dims), var.name), []
                )
                own.append(label[0] if len(label) == 1 else ":".join(map(str, label)))
        found = []
        for group in sorted(members):
            (dim, _), own = min(reversed(members[group].items()), key=lambda item: len(item[1]))
            found.append((dim, own[0] if len(own) == 1 else ", ".join(map(str, own))))
        return found

    @property
    def without_rows(self) -> "NewDensity":
        """The prior alone, over the same points."""
        prior = copy(self)
        prior.program, prior.sums = self.prior_program, self.prior_sums
        return prior

    @property
    def cells(self) -> int:
        """The number of values that the density takes at one draw."""
        entries = sum(matrix.shape[1] for matrix in self.sums.matrices)
        return entries + self.real.size * self.real.shape[1]

    @property
    def draws_at_once(self) -> int:
        """The number of draws that is quickest to evaluate together."""
        return int(np.clip(CELLS / self.cells, 1, max(IN_CACHE / self.cells, FEWEST_AT_ONCE)))

    def _raws(self, points: Array) -> list[Array]:
        flat, raws = points.reshape(len(points), -1), []
        for level, places in zip(self.levels, self.places, strict=True):
            raws.append(np.zeros((len(points), *level.shape)))
            raws[-1][:, level >= 0] = flat[:, places]
        return raws

    def given(self, draws: Array) -> LogDensity:
        """The log density with the known values at these draws."""
        function = self._at(self.program, draws)

        def logp(points: Array) -> Array:
            padding = -np.einsum("sgd,gd->sg", points**2 + LOG_2PI, ~self.real / 2)
            return np.fmax(self.sums(function(*self._raws(points))) + padding, -np.inf)

        return logp

    def values(self, draws: Array, points: Array) -> dict[str, Array]:
        """The variables that have new levels, whole and on their own scale."""
        arrays = self._at(self.values_program, draws)(*self._raws(points))
        return {var.name: array for var, array in zip(self.variables, arrays, strict=True)}


def _levels_seen(moved: Callable[[Array], Array], level: Array) -> tuple[Array, Array]:
    """Pairs of an entry and a level of one variable that it sees, in two probes for each bit.

    ``moved`` says which entries change when the chosen elements do. An entry that sees one level
    spells its number, bit by bit. If one sees several, it is paired with all of the variable's.
    """
    numbers = np.unique(level[level >= 0])
    own = level - numbers[0]
    sees = moved(level >= 0)
    spelt, several = np.zeros(len(sees), int), np.zeros(len(sees), bool)
    for bit in range(int(own.max()).bit_length()):
        ones, zeros = (moved((level >= 0) & ((own >> bit) % 2 == value)) for value in (1, 0))
        spelt += ones.astype(int) << bit
        several |= ones & zeros
    [entry] = np.nonzero(sees)
    if several.any():
        joined = np.full(len(numbers), entry[0])
        return np.r_[entry, joined], np.r_[np.full(len(entry), numbers[0]), numbers]
    return entry, numbers[spelt[entry]]
