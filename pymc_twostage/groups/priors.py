"""Which priors can be integrated out, and which are known to integrate to one."""

import pymc as pm

from pymc_twostage.compat import has_default_transform
from pymc_twostage.errors import SplitError
from pymc_twostage.rewrite.joint import Term, Variable

FLAT = ("flat", "half_flat")
# Those of other modules may lack a constant, as CAR and the LKJ families do, or have a flat start.
WITH_CONSTANTS = ("pytensor.tensor.random.basic", "pymc.distributions.continuous")


def integrates_to_one(model: pm.Model, var: Variable, prior: Term) -> bool:
    """Whether the prior is one of the textbook's, with no transform that constrains it."""
    if prior.family in (None, *FLAT) or type(prior.rv.owner.op).__module__ not in WITH_CONSTANTS:
        return False
    name = var.members[0] if var.members else var.name
    return not var.transform or has_default_transform(model, name)


def ensure_integrable(var: Variable, prior: Term, has_potential: bool) -> None:
    """Refuse a variable that has no integral over its unconstrained values."""
    name = var.origin or var.name
    if var.discrete:
        raise SplitError(
            f"{name!r} is discrete, so it cannot be integrated out of a group's likelihood. "
            "Marginalise it, as pm.Mixture and pymc_extras.marginalize do."
        )
    if var.scale == "circular":
        raise SplitError(
            f"{name!r} has the circular transform, under which its density repeats for ever and "
            "has no integral. Give it default_transform=pm.distributions.transforms.Interval("
            "-np.pi, np.pi); the same fit then serves."
        )
    if prior.family in FLAT and not has_potential:
        raise improper(f"{name!r} has a flat prior")


def improper(cause: str) -> SplitError:
    """The refusal of a prior that has no integral, for the given cause."""
    return SplitError(
        f"{cause}, under which a new group has no predictive density. Give it a proper one."
    )
