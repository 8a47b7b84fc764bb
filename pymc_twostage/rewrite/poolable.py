"""Whether a model that splits can also be sampled through pools."""

from math import prod

from pymc_twostage.errors import listing
from pymc_twostage.rewrite.blueprint import Blueprint

MOST_SHARED = 1000  # scalars; stage 2 multiplies by their dense Hessian in every gradient


def why_no_pools(blueprint: Blueprint) -> str | None:
    """The reason why pools cannot take the blueprint, as a clause for users; None if they can."""
    if not blueprint.roles.split:
        names = listing(var.origin or var.name for var in blueprint.roles.local)
        return f"the prior of {names} has no hyperparameters, so there is nothing to pool"
    if blueprint.shared_size <= MOST_SHARED:
        return None
    sizes = {p.name: prod(blueprint.joint.env.shape(p.placeholder)) for p in blueprint.shared}
    largest = max(sizes, key=sizes.__getitem__)
    return (
        f"{largest!r} ({sizes[largest]:,} values) is common to all groups and in the likelihood, "
        f"which makes {blueprint.shared_size:,} shared scalars, and the limit is {MOST_SHARED:,}"
    )
