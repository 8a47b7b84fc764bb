"""Which rows count for which group, and the order in which groups are reported."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.rewrite.blueprint import Blueprint, SlicedModel
from pymc_twostage.rewrite.proof.tracing import Axis
from pymc_twostage.runtime.display import log


def label_order(labels: Sequence[Hashable]) -> Array:
    """The positions that sort the labels, whether they are held as numbers or as text.

    Runs of digits sort as numbers, so ``"s2"`` comes before ``"s10"``.
    """

    def key(position: int) -> tuple[float, list[int | str], str]:
        text = str(labels[position])
        number = float(text) if re.fullmatch(r"-?\d+(\.\d+)?", text) else np.inf
        pieces = re.split(r"(\d+)", text)
        return number, [int(x) if n % 2 else x for n, x in enumerate(pieces)], text

    return np.array(sorted(range(len(labels)), key=key))


def without_strays(blueprint: Blueprint) -> SlicedModel:
    """The groups' models without the rows that only stand in a group for want of one.

    A control has a row of zeros in the design, or a masked index of 0 or -1. So such rows see no
    group's variables, and all lie in the first or the last group. Rows that see none but are spread
    over the groups, as where a random slope meets a covariate of zero, stay where the index says.
    """
    sliced, last = blueprint.blocks, len(blueprint.labels) - 1
    indexed = {slot.into for slot in sliced.recipes.values()}
    axes: dict[Axis | None, Axis] = {}
    for axis, is_blind in _blind_rows(blueprint).items():
        owners = set(axis.owner[is_blind].tolist())
        if owners in ({0}, {last}) and not axis.is_groups and axis not in indexed:
            log.info(f"{is_blind.sum():,} row(s) see no group's variables, and count for none.")
            axes[axis] = replace(axis, owner=np.where(is_blind, -1, axis.owner))
    recipes = {
        var: replace(slot, axis=axes.get(slot.axis, slot.axis))
        for var, slot in sliced.recipes.items()
    }
    return replace(sliced, recipes=recipes)


def _blind_rows(blueprint: Blueprint) -> dict[Axis, Array]:
    """For each axis of rows, where no term moves with the groups' variables."""
    joint, rng = blueprint.joint, np.random.default_rng(0)
    placeholders = [parameter.placeholder for parameter in blueprint.shared]
    points = [joint.jittered(rng, 1.0) for _ in range(2)]
    shared = {
        var: joint.env.point[var] + rng.uniform(-0.1, 0.1, joint.env.shape(var))
        for var in placeholders
    }
    found: dict[Axis, Array] = {}
    for part in (part for name in blueprint.roles.stage1 for part in joint.terms[name].parts):
        if at := blueprint.tracer.layout(part):
            first, second = (joint.env.at([part], point | shared)[0] for point in points)
            same = np.moveaxis((first == second) & np.isfinite(first), at.dim, 0)
            is_blind = same.all(axis=tuple(range(1, same.ndim)))
            found[at.axis] = found.get(at.axis, True) & is_blind
    return found
