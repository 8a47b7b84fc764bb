"""Which variables have roots, and which are the hyperparameters that those roots read."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.nuts.restating import Prior, prior_of
from pymc_twostage.methods.nuts.roots import Root, RootReader
from pymc_twostage.rewrite.joint import Joint, Variable

# Each hyperparameter costs a product with the whole vector in every gradient.
MOST_HYPERS = 64


class Scales(NamedTuple):
    """The ``roots`` of all variables, also as one matrix over the model's vector.

    ``places`` has the place of each entry in the graph ``entries``, which starts with 0 and 1 and
    reads only the ``hypers``. ``prior`` is the precision of each standard value, and 0 elsewhere.
    """

    roots: dict[Variable, Root]
    centred: dict[Variable, Prior]  # those that must be made standard first
    entries: Var
    places: sparse.csr_array
    prior: Array
    hypers: list[Variable]
    leaves_funnels: bool  # whether some of those set the scale of a variable without a root


def scales_of(
    joint: Joint, places: Mapping[Variable, Array], as_written: Collection[Variable]
) -> Scales:
    """``places`` says where each variable lies in the vector. Those ``as_written`` get no root.

    The largest variables choose first, and a hyperparameter gets no root of its own.
    """
    env, length = joint.env, sum(own.size for own in places.values())
    with np.errstate(all="ignore"):
        point = joint.jittered(np.random.default_rng(0), 0.1)
    reader, hypers = RootReader(joint, point), set[Variable]()
    roots, centred = dict[Variable, Root](), dict[Variable, Prior]()

    def admit(graphs: list[Var], var: Variable) -> bool:
        """Make hyperparameters of all that the graphs read, if that leaves ``var`` its root."""
        wanted = hypers | _behind(joint, graphs)
        if wanted & {var, *roots} or sum(places[one].size for one in wanted) > MOST_HYPERS:
            return False
        hypers.update(wanted)
        return True

    entries, count = [pt.constant(np.array([0.0, 1.0]))], 2
    matrix, precision = sparse.lil_array(sparse.identity(length, dtype=int)), np.zeros(length)
    priors = {var: prior_of(joint, var) for var in places}
    for var in sorted(places, key=lambda var: -places[var].size):
        prior = priors[var]
        if prior is None or var in hypers or var in as_written or not places[var].size:
            continue
        root = reader.root_of(var, prior)
        if root is None or not admit(graphs := [graph for graph, _ in root.multipliers], var):
            continue
        roots[var], own = root, places[var].ravel()
        if env.is_data(prior.scale):
            precision[places[var]] = env.value(prior.scale) ** -2.0
        else:
            precision[own], centred[var] = 1.0, prior
        distinct, found = root.distinct(env.at(graphs, point))
        matrix[own[root.rows], own[root.columns]] = np.where(found < 0, 0, count + found)
        entries.append(distinct)
        count += env.shape(distinct)[0]

    of_roots = len(hypers)
    for var, prior in priors.items():
        if var not in roots:  # its curvature is measured at one value of its prior's scales too
            admit([prior.scale] if prior else [one.value for one in joint.parents(var.name)], var)
    return Scales(
        roots=roots,
        centred=centred,
        entries=pt.concatenate(entries),
        places=matrix.tocsr(),
        prior=precision,
        hypers=[var for var in places if var in hypers],
        leaves_funnels=len(hypers) > of_roots,
    )


def _behind(joint: Joint, graphs: list[Var]) -> set[Variable]:
    """The variables that the graphs read, and any that are bounds of those."""
    read = joint.env.reads(*graphs)
    found = {var for var in joint.variables.values() if read & {var.value, var.raw}}
    bounds = [var.backward for var in found]
    return found if joint.env.reads(*bounds) <= read else _behind(joint, [*graphs, *bounds])
