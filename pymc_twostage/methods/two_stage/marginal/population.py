"""The density of all that lies above the rows, averaged over a Gaussian for each group."""

from math import prod
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.binding import evaluator
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.walk import Array, Var, checks_as_switches, inputs_of, substitute
from pymc_twostage.methods.two_stage.stage1.quadratics import PriorQuadratic
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.numerics.matrices import inverse, positive, symmetric
from pymc_twostage.numerics.packing import Entry, Packing
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Variable

VAGUE_SCALE = 3.0  # wide for an effect on a log or logit scale; the tails cover any other


class Average(NamedTuple):
    """The population's log density, averaged over a Gaussian for each group.

    ``gradient`` is ``[common scalar]``, and ``prior`` is that density as a quadratic in each group.
    """

    logp: float
    gradient: Array  # in the common variables
    prior: PriorQuadratic


class PopulationDensity:
    """Over the unconstrained ``commons``, as one vector, and the groups' split coordinates.

    Whatever has no gradient stays at its initial value.
    """

    def __init__(self, blueprint: Blueprint, commons: list[Variable]) -> None:
        joint = blueprint.joint
        env = blueprint.joint.env
        count = len(blueprint.labels)
        split = [
            var for var in blueprint.pooled if var in blueprint.roles.split and not var.discrete
        ]
        free = [*commons, *split]
        shapes = [env.shape(var.raw) for var in free]
        self.packing = Packing([Entry(v.raw_name, env.shape(v.raw), "float64") for v in commons])
        initial = np.concatenate([[], *(env.point[var.raw].ravel() for var in free)])
        ends = np.cumsum([0, *map(prod, shapes)])
        places = [
            np.moveaxis(
                np.arange(*ends[n : n + 2]).reshape(shapes[n]), blueprint.layout(var).dim, 0
            )
            for n, var in enumerate(split, len(commons))
        ]
        self.places = np.hstack(
            [np.empty((count, 0), int), *(p.reshape(count, -1) for p in places)]
        )
        self.initial, self.initial_groups = initial[: self.packing.size], initial[self.places]
        self.length = len(initial)

        parts = [part for parts in blueprint.stage2_parts.values() for part in parts]
        if linked := blueprint.population.linked:
            parts = [part for part in parts if part not in linked]
            parts += [_vague(var.value) for var in joint.read_by(*linked) if var in split]
        logp = sum(part.sum() for part in [*parts, *(var.jacobian for var in free)])
        scalars = pt.concatenate(
            [pt.zeros(0, "float64"), *(f.value.ravel() for f in blueprint.shared)]
        )
        graphs = env.folded(substitute([logp, scalars], joint.naturals(free)))
        doubles = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
        known = dict(zip((var.raw for var in free), doubles, strict=True))
        known |= {v: pt.constant(env.point[v]) for v in inputs_of(*graphs) if v not in known}
        logp, scalars = substitute(graphs, known, checks_as_switches)
        self._scalars = Interpreter(doubles[: len(commons)], [scalars])
        shared_grad = pt.tensor(dtype="float64", shape=(blueprint.shared_size,))
        self._density = evaluator(
            logp + (shared_grad * scalars).sum() if blueprint.shared else logp,
            parameters=dict(zip(doubles, shapes, strict=True)),
            changing={shared_grad: np.zeros(blueprint.shared_size)},
            fixed={},
        )

    def shared_scalars(self, commons: Array) -> Array:
        """The shared scalars ``[scalar]`` that follow from the unconstrained ``commons``."""
        return np.asarray(self._scalars(*self.packing.unpack(commons, {}).values())[0], float)

    @np.errstate(all="ignore")
    def average(self, commons: Array, groups: Gaussians, shared_grad: Array) -> Average:
        """The log density at ``commons``, averaged over two points on each axis of ``groups``.

        It has ``shared_grad`` times the shared scalars added, so that the gradient includes the
        likelihood's. The rule is exact for a Normal population.
        """
        size = self.places.shape[1]
        axes = size**0.5 * np.vstack([np.eye(size), -np.eye(size)]) if size else np.empty((1, 0))
        x = np.empty((len(axes), self.length))
        x[:, : len(commons)] = commons
        x[:, self.places] = groups.mean + np.moveaxis(groups.root @ axes.T, -1, 0)
        self._density.arrays[0][...] = shared_grad
        logp, gradient = self._density.at_each(x)
        grads = np.nan_to_num(gradient[:, self.places], posinf=0, neginf=0)
        secants = np.moveaxis(grads[size : 2 * size] - grads[:size], 0, -1) / (2 * size**0.5)
        whitener = inverse(groups.root)
        standard = symmetric(groups.root.mT @ secants)
        diagonal = np.einsum("gii->gi", standard)
        doubtful = (2 * diagonal < abs(standard).sum(axis=2) + 1e-12).any(axis=1)
        if size > 1 and doubtful.any() and _is_positive(standard):
            doubtful[:] = False
        standard[doubtful] = positive(standard[doubtful], 1e-12)
        prior = PriorQuadratic(groups.mean, grads.mean(axis=0), whitener.mT @ standard @ whitener)
        return Average(logp.mean(), gradient[:, : len(commons)].mean(axis=0), prior)


def _vague(value: Var) -> Var:
    """A wide Student-t in the place of a prior that links the groups.

    Taken group by group, such a prior would be the one given the neighbours, which is too narrow
    to sample under. This one leaves the first pools flat wherever the rows allow.
    """
    return -2 * pt.log1p((value / VAGUE_SCALE) ** 2 / 3)


def _is_positive(matrices: Array) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True
