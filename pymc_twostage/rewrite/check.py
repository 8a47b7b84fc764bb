"""Check a rewrite by numbers: its pieces must add up to PyMC's own log density."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_twostage.errors import SplitError, listing
from pymc_twostage.graphs.evaluate import Interpreter, evaluate
from pymc_twostage.graphs.walk import Array, Var, substitute
from pymc_twostage.rewrite.blueprint import Blueprint, SlicedModel
from pymc_twostage.rewrite.proof.slots import Block
from pymc_twostage.rewrite.read import has_dims, like, lowered
from pymc_twostage.rewrite.validity import is_valid

POINTS = 2  # each costs a pass; a slip in cutting a graph shows at almost any point
ROWS_PER_BLOCK = 200_000  # bounds the memory of the check


def check(model: pm.Model, blueprint: Blueprint) -> None:
    """Raise unless the full and the split density agree at random points.

    Each likelihood's total, and the priors' together, must match PyMC's at ``POINTS`` points near
    the start, with the groups in shuffled blocks. That does not prove them equal: a fault that
    shows only far from the start, or that cancels in a total, would pass. Independence is proved by
    the tracer, and this guards against a slip in cutting the graphs or in a Jacobian.
    """
    reference = _Reference(model, blueprint)
    rng = np.random.default_rng(0)
    checked = 0
    single = any(var.dtype == "float32" for var in model.value_vars)
    for scale in (1, 1, 0.1, 0.1, 1e-3, 1e-3, 1e-6, 0):
        point = blueprint.joint.jittered(rng, scale)
        if not is_valid(blueprint.joint, point):
            continue
        full = reference(point)
        if not np.isfinite(list(full.values())).all():
            continue
        ours = _by_term(model, blueprint, _split_density(blueprint, point))
        for name, expected in _by_term(model, blueprint, full).items():
            found = ours.get(name, 0.0)
            if not abs(found - expected) <= (1e-3 if single else 1e-6) * (10 + abs(expected)):
                raise SplitError(
                    f"The split model disagrees with the full one on the log density of {name} "
                    f"({found:.10g} against {expected:.10g}), so it is not used. Use pm.sample "
                    "for this model, and please report it."
                )
        checked += 1
        if checked == POINTS:
            return
    if not checked and not blueprint.tracer.placeholders:
        raise SplitError(
            "The model's log density is not finite near its initial point, so the split cannot "
            "be checked. Set initval on the variables that model.debug() reports."
        )


def _by_term(
    model: pm.Model, blueprint: Blueprint, totals: Mapping[str, float]
) -> dict[str, float]:
    """Priors move between variables in the rewrite, so only their sum is comparable."""
    titles = {var.name: repr(var.name) for var in model.observed_RVs + model.potentials}
    for potential in model.potentials:
        if potential.name not in blueprint.joint.terms:  # it has become part of a prior
            del titles[potential.name]
    for rv in model.observed_RVs:  # an op with several outputs gives their density to any one
        if len(rv.owner.outputs) > 2:
            siblings = [other.name for other in model.observed_RVs if other.owner is rv.owner]
            titles[rv.name] = listing(siblings)
    for name, term in blueprint.joint.terms.items():
        if term.members and term.kind != "prior":
            titles |= dict.fromkeys([name, *term.members], listing(term.members, 3))
    found: dict[str, float] = defaultdict(float)
    for name in sorted(totals, key=lambda name: name not in titles):
        found[titles.get(name, "the priors")] += totals[name]
    return found


class _Reference:
    """PyMC's density of the user's own variables, at a point given in ours.

    Calling it gives the total of each variable and Potential, by name.
    """

    def __init__(self, model: pm.Model, blueprint: Blueprint) -> None:
        self.model, self.joint = model, blueprint.joint
        terms = model.basic_RVs + model.potentials
        terms = [var for var in terms if var.name not in blueprint.predicted.variables]
        self.names = [var.name for var in terms]
        free = [rv for rv in model.free_RVs if rv.name in self.names]
        self.outputs = [self.joint.outputs[rv.name] for rv in free]
        values = {rv: rv.type() for rv in free}
        logps = pm.logprob.conditional_logp(
            values | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}, warn_rvs=False
        )
        graphs = [logps.get(values.get(var, model.rvs_to_values.get(var)), var) for var in terms]
        graphs = substitute(
            graphs, values | {v: model.rvs_to_values[v] for v in model.observed_RVs}
        )
        inputs = [output.type() for output in self.outputs]
        plain = {v: like(v, x) for v, x in zip(values.values(), inputs, strict=True)}
        plain |= {
            v: like(v, pt.constant(v.get_value(borrow=True)))
            for v in ancestors(graphs)
            if isinstance(v, SharedVariable) and has_dims(v)
        }
        self.interpreter = Interpreter(
            inputs, [g.sum() for g in lowered(substitute(graphs, plain))]
        )

    def __call__(self, point: Mapping[Var, Array]) -> dict[str, float]:
        totals = self.interpreter(*self.joint.env.at(self.outputs, point))
        return dict(zip(self.names, map(float, totals), strict=True))


def _split_density(blueprint: Blueprint, point: dict[Var, Array]) -> dict[str, float]:
    """The density by term, from the very graphs that the two stages will use.

    The groups go in shuffled blocks, so that a slice which reached the wrong group would show.
    """
    joint, population = blueprint.joint, blueprint.population
    groups = np.arange(len(blueprint.labels))
    totals = {
        name: float(sum(map(np.sum, joint.env.at(parts, point))))
        for name, parts in blueprint.stage2_parts.items()
    }
    pooled = [p for ps in blueprint.stage2_parts.values() for p in ps if blueprint.is_pooled(p)]
    pooled = [part for part in pooled if part not in population.linked]
    block = Block(groups[::-1], lambda source: joint.env.at([source], point)[0])
    values = {var: block.fill(slot) for var, slot in population.recipes.items()}
    for var, leaf in zip(population.variables, population.inputs, strict=True):
        values[leaf] = np.moveaxis(point[var.value], blueprint.layout(var).dim, 0)[::-1]
    # The population's sliced form takes the place of the whole one.
    totals[""] = evaluate([population.logp], values)[0].sum()
    totals[""] += sum(map(np.sum, joint.env.at(list(joint.log_volume.values()), point)))
    totals[""] -= sum(map(np.sum, joint.env.at(pooled, point)))

    shuffled = np.random.default_rng(0).permutation(groups)
    count = min(2 + blueprint.rows.sum() // ROWS_PER_BLOCK, len(groups) - 1)
    blocks = np.array_split(shuffled[1:], count)
    for sliced, parts in [(blueprint.singles, [shuffled[:1]]), (blueprint.blocks, blocks)]:
        for name, value in _group_densities(blueprint, sliced, parts, point).items():
            totals[name] += value
    return totals


def _group_densities(
    blueprint: Blueprint, sliced: SlicedModel, blocks: list[Array], point: dict[Var, Array]
) -> dict[str, float]:
    """Each stage 1 term, summed over the blocks of groups."""
    template, env = sliced.template, blueprint.joint.env
    inputs = [*(var.value for var in template.variables), *template.shared, *template.slots]
    interpreter = Interpreter(inputs, [term.logp.sum() for term in template.terms])
    shared = env.at([parameter.value for parameter in blueprint.shared], point)

    def densities(groups: Array) -> list[Array]:
        block, values = Block(groups, env.value), []
        for var in blueprint.pooled:
            dim, axis = blueprint.layout(var)
            values.append(np.moveaxis(point[var.value], dim, 0)[block.positions(axis)])
        return interpreter(*values, *shared, *sliced.data(groups).values())

    totals = np.sum([densities(groups) for groups in blocks], axis=0)
    return {term.name: total for term, total in zip(template.terms, totals, strict=True)}
