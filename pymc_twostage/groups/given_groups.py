"""The groups' likelihoods in a model without per-group variables, given each row's group."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pymc_twostage.errors import listing
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.groups.batched import chunks
from pymc_twostage.groups.posterior import CELLS, Posterior
from pymc_twostage.groups.terms import GroupSums, entries, has_rows

PROBES = 5  # elements of a variable that show whether it belongs to groups


class GivenGroups:
    """The rows' log densities, summed by label. There is nothing to integrate out.

    ``groups`` has a label for each row, or such an array for each likelihood by name.
    """

    def __init__(self, posterior: Posterior, groups: Any) -> None:
        self.posterior, joint = posterior, posterior.joint
        terms = [term for term in joint.terms.values() if has_rows(joint, term)]
        by_term = groups if isinstance(groups, Mapping) else {term.name: groups for term in terms}
        if set(by_term) != {term.name for term in terms}:
            raise ValueError(f"groups needs the keys {listing(term.name for term in terms)}.")
        categories = [pd.Categorical(_flat(labels)).categories for labels in by_term.values()]
        self.labels = categories[0].append(categories[1:]).unique()
        self.parts = entries(joint.env, [part for term in terms for part in term.parts])
        owners = [self._owners(t.name, part, by_term[t.name]) for t in terms for part in t.parts]
        self.sums = GroupSums(owners, len(self.labels))
        self._ensure_no_own_variables()

    def _owners(self, name: str, part: Var, labels: Any) -> Array:
        shape, given = self.posterior.joint.env.shape(part), np.shape(labels)
        if not given or given != shape[: len(given)]:
            raise ValueError(
                f"groups has the shape {given}, and the rows of {name!r} have {shape}. Give one "
                "label for each row, or a dict of such arrays by the likelihoods' names."
            )
        codes = self.labels.get_indexer(_flat(labels))
        if codes.min() < 0:
            raise ValueError(f"A row of {name!r} lacks a label in groups. Give each row one.")
        return np.repeat(codes, prod(shape[len(given) :])).reshape(shape)

    def _ensure_no_own_variables(self) -> None:
        """Refuse a variable whose elements each move the likelihood of one group alone."""
        joint, rng = self.posterior.joint, np.random.default_rng(0)
        point = {
            joint.variables[name].value: draws[0] for name, draws in self.posterior.values.items()
        }

        def by_group(point: Mapping[Var, Array]) -> Array:
            return self.sums([np.asarray(x)[None] for x in joint.env.at(self.parts, point)])

        before = by_group(point)
        for var in joint.read_by(*self.parts):
            if var.value not in point or point[var.value].size < len(self.labels):
                continue
            moved = []
            for element in rng.integers(point[var.value].size, size=PROBES):
                value = point[var.value].copy()
                value.flat[element] = self.posterior.values[var.name][-1].flat[element]
                moved.append(np.count_nonzero(by_group(point | {var.value: value}) != before))
            if max(moved) == 1:
                raise ValueError(
                    f"{var.name!r} belongs to these groups, so it must be integrated out. Pass "
                    "split= in place of groups=, which is for models without such variables."
                )

    def log_likelihood(self) -> Array:
        """The log density of each group's rows, ``[draw, group]``."""
        function = self.posterior.function(self.posterior.joint.env, self.parts)
        runs = chunks(np.arange(self.posterior.count), CELLS / self.sums.counts.sum())
        return np.concatenate([self.sums(function(draws)) for draws in runs])


def _flat(labels: Any) -> Any:
    """A column stays as it is, so that a categorical one keeps its levels without rows."""
    return labels if np.ndim(labels) == 1 else np.ravel(labels)
