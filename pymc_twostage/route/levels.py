"""Choose where to split: when the user does not say, and among nested levels."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import pymc as pm

from pymc_twostage.aliases import Folder, Level, Stage1Prior
from pymc_twostage.compat import without_c_compiler
from pymc_twostage.errors import SplitError, as_clause
from pymc_twostage.methods.sweeps.row_model import is_crossed, row_model
from pymc_twostage.methods.two_stage.pools.store import Store
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.build import build_blueprint
from pymc_twostage.rewrite.poolable import why_no_pools
from pymc_twostage.rewrite.reading import Reading, as_written
from pymc_twostage.rewrite.refusals import StartError
from pymc_twostage.runtime.display import log

FEW_SHARED = 10  # further shared scalars that a level with more groups is worth
MOST_REASONS, MOST_SCALARS = 4, 6
NO_LEVEL = "No level of the model splits."


def blueprint_at(
    model: pm.Model,
    at: Level | None,
    stage1_prior: Stage1Prior | None,
    streamed: bool,
    will_do: Callable[[Blueprint], bool] = lambda _: False,
) -> Blueprint:
    """The blueprint for ``at``, or for the best level if that is None.

    Every level gives the same posterior. More groups make each one smaller, and shared scalars
    make the fit slower and approximate. So the best level is the one with the most groups,
    among those that leave hardly more shared scalars than any other. The search ends at once with a
    level that ``will_do``.
    """
    if at is not None:
        return _usable(build_blueprint(model, at, stage1_prior, streamed))
    found: dict[str, Blueprint] = {}
    refusals: dict[str, str] = {}
    for level, (name, length) in _levels(model).items():
        if any(_has_groups(blueprint, name, length) for blueprint in found.values()):
            continue
        try:
            built = build_blueprint(model, level, stage1_prior, streamed)
            if will_do(built):
                return built
            found[level] = _usable(built)
        except StartError:  # every level would fail alike
            raise
        except SplitError as error:
            refusals.setdefault(str(error), level)
            continue
        if found[level].shared_size <= FEW_SHARED and len(found[level].labels) == length:
            break  # the levels that are left have no more groups
        if _is_crossed_anywhere(found[level]):
            break
    found = found or _looped(model, stage1_prior, streamed)
    if not found:
        raise _no_level(refusals)
    fewest = min(blueprint.shared_size for blueprint in found.values())
    good = [
        level for level, blueprint in found.items() if blueprint.shared_size <= fewest + FEW_SHARED
    ]
    best = max(good, key=lambda level: len(found[level].labels))
    log.info(f"Splitting at {best!r}, into {len(found[best].labels):,} groups.")
    return found[best]


def _usable(blueprint: Blueprint) -> Blueprint:
    """The blueprint, unless neither pools nor sweeps over the rows can take it."""
    no_pools = why_no_pools(blueprint)
    if no_pools and isinstance(no_sweeps := row_model(blueprint), str):
        raise SplitError(
            f'Pools cannot fit this model: {no_pools}. Nor can method="rows": {no_sweeps}. '
            "Split at another factor, or use pm.sample."
        )
    return blueprint


def _is_crossed_anywhere(blueprint: Blueprint) -> bool:
    """Whether large factors cross, so that no other level would leave few shared scalars."""
    if not is_crossed(blueprint) or isinstance(model := row_model(blueprint), str):
        return False
    factors, reaches = model.density.arrangement.factors, model.density.reaches
    large = {n for n, factor in enumerate(factors) if not factor.is_small}
    return len(large - {reaches[n].follower for n in large}) > 1


def finest(blueprint: Blueprint, store: Folder | None) -> Blueprint:
    """The blueprint at a level nested in the marked one, if that leaves fewer shared scalars.

    The posterior is the same. At the outer level, the inner one's scale is shared and sits in a
    funnel. At the inner level it is a hyperparameter, and each group has few variables.
    A store that already holds pools of the marked level keeps to it.
    """
    inner = [var for var in blueprint.pooled if not blueprint.layout(var).axis.is_groups]
    if not blueprint.shared or not inner or _has_pools(blueprint, store):
        return blueprint
    for var in sorted(inner, key=lambda var: -len(blueprint.layout(var).axis.owner)):
        with suppress(SplitError):
            finer = build_blueprint(blueprint.model, var.origin or var.name)
            if (
                len(finer.labels) > len(blueprint.labels)
                and finer.shared_size < blueprint.shared_size
            ):
                log.info(
                    f"Splitting at {var.origin or var.name!r}, into {len(finer.labels):,} groups. "
                    "They are nested in the marked ones, and give the same posterior sooner."
                )
                return finest(finer, store)
    return blueprint


def _has_pools(blueprint: Blueprint, store: Folder | None) -> bool:
    pool = None if store is None else Store(store, create=True).read(blueprint.labels[0])
    return pool is not None and set(pool.draws) == {var.name for var in blueprint.pooled}


def _levels(model: pm.Model) -> dict[str, tuple[str, int]]:
    """Each dim, or variable without one, with a variable that has it and its length.

    The longest come first.
    """
    with without_c_compiler():
        shapes = model.eval_rv_shapes()
    found: dict[str, tuple[str, int]] = {}
    for rv in model.free_RVs:
        dims = dict(enumerate(model.named_vars_to_dims.get(rv.name, ())))
        for axis, length in enumerate(shapes[rv.name]):
            level = dims.get(axis) or rv.name
            if length > max(1, found.get(level, ("", 0))[1]):
                found[level] = rv.name, int(length)
    return dict(sorted(found.items(), key=lambda item: -item[1][1]))


def _looped(
    model: pm.Model, stage1_prior: Stage1Prior | None, streamed: bool
) -> dict[str, Blueprint]:
    """A Python loop makes scalars for each group. Those of its last pass come late in the model."""
    scalars = [rv.name for rv in model.free_RVs if rv.ndim == 0]
    for name in scalars[::-1][:MOST_SCALARS]:
        try:
            return {name: _usable(build_blueprint(model, name, stage1_prior, streamed))}
        except StartError:
            raise
        except SplitError:
            continue
    return {}


def _has_groups(blueprint: Blueprint, name: str, length: int) -> bool:
    """Whether splitting at this variable would only give ``blueprint`` again."""
    pooled = [known for var in blueprint.pooled for known in (var.name, var.origin)]
    return name in pooled and length == len(blueprint.labels)


def _no_level(refusals: Mapping[str, str]) -> SplitError:
    if not refusals:
        return SplitError(
            "The model has no free variable with one entry per group, so there is nowhere to "
            "split it. Use pm.sample."
        )
    reasons = [f"At {level!r}: {reason}" for reason, level in refusals.items()]
    return SplitError("\n- ".join([NO_LEVEL, *reasons[:MOST_REASONS]]))


def split_if_possible(model: pm.Model, split: Callable[[], Blueprint]) -> tuple[Reading, str]:
    """The blueprint from ``split``; or else the model as written, and a clause that says why."""
    try:
        return split(), ""
    except StartError:
        raise
    except Exception as error:  # reading the model finds any fault of its own again
        reason = str(error).removeprefix(f"{NO_LEVEL}\n- ").partition("\n")[0]
    return as_written(model), f"the model does not split ({as_clause(reason)})"
