"""The public collection of pools."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_twostage.aliases import Folder, Stage1Prior
from pymc_twostage.compat import InferenceData
from pymc_twostage.errors import listing
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.pools.store import Store
from pymc_twostage.rewrite.working_priors import fixed_distribution
from pymc_twostage.runtime.display import html_table, label_index, text_table


class Pools(Mapping[Hashable, InferenceData]):
    """Each group's stage 1 draws: a mapping from group label to InferenceData.

    Made by ``sample_stage1``, ``Pools.load`` or ``Pools.from_inferencedata``, and passed to
    ``sample_stage2``. Pools may differ in size. The density of the working prior at each draw is in
    ``sample_stats.log_working_prior``.

    Parameters
    ----------
    pools
        Group label to InferenceData, or to a Dataset of the posterior. Each variable has the dims
        ``chain`` and ``draw``, and then the shape that it has in one group.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import pymc_twostage as pts
    >>> draws = np.random.default_rng(0).normal(size=(4, 100))
    >>> fit = xr.Dataset({"theta": (("chain", "draw"), draws)})
    >>> pools = pts.Pools({"Ayr": fit, "Bath": fit + 1})
    >>> list(pools)
    ['Ayr', 'Bath']
    >>> pools["Ayr"].posterior["theta"].shape
    (4, 100)
    """

    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]

    def __init__(self, pools: Mapping[Hashable, InferenceData | Pool]) -> None:
        self._pools: dict[Hashable, Pool] = {
            label: pool if isinstance(pool, Pool) else Pool.from_inferencedata(label, pool)
            for label, pool in (pools._pools if isinstance(pools, Pools) else pools).items()
        }

    def __getitem__(self, label: Hashable) -> InferenceData:
        return self._pools[label].to_inferencedata()

    def __contains__(self, label: object) -> bool:
        return label in self._pools

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._pools)

    def __len__(self) -> int:
        return len(self._pools)

    @classmethod
    def from_inferencedata(
        cls,
        fits: Mapping[Hashable, InferenceData],
        *,
        stage1_prior: Stage1Prior | None = None,
    ) -> "Pools":
        """Take stage 1 from fits made elsewhere, one for each group.

        Parameters
        ----------
        fits
            Group label to InferenceData, with the model's variable names and the shapes of
            one group.
        stage1_prior
            The prior that those fits gave each split variable, such as
            ``{"theta": pm.Normal.dist(0, 100)}``. Stage 2 divides it out. Variables that are
            left out are taken to have had a prior that is flat on their own scale.

        Returns
        -------
        Pools
            For ``sample_stage2``, with a plan whose groups have the same labels.

        Raises
        ------
        ValueError
            If a fit lacks chains or a variable of ``stage1_prior``, or has draws that are not
            finite or that the prior rules out.

        Examples
        --------
        >>> import numpy as np
        >>> import pymc as pm
        >>> import xarray as xr
        >>> import pymc_twostage as pts
        >>> draws = np.random.default_rng(0).normal(size=(4, 100))
        >>> fit = xr.Dataset({"theta": (("chain", "draw"), draws)})
        >>> prior = {"theta": pm.Normal.dist(0, 100)}
        >>> pools = pts.Pools.from_inferencedata({"Ayr": fit}, stage1_prior=prior)
        >>> pools.summary().working_prior.tolist()
        ['given']
        """
        pools = unwrapped(fits)
        priors = {getattr(key, "name", key): dist for key, dist in (stage1_prior or {}).items()}
        densities: dict[tuple[str, int], Interpreter] = {}
        for label, pool in pools.items() if priors else ():
            if pool.record.source != "imported":  # one of ours, which knows its own prior
                continue
            total = np.zeros(pool.log_prior.shape)
            for name, dist in priors.items():
                if name not in pool.draws:
                    raise ValueError(
                        f"stage1_prior names {name!r}, but the fit of group {label!r} has only "
                        f"{listing(pool.draws)}. Rename one of them."
                    )
                draws = pool.draws[name]
                if (name, draws.ndim) not in densities:
                    value = pt.tensor(dtype=draws.dtype, shape=(None,) * draws.ndim)
                    logp = pm.logp(fixed_distribution(name, dist), value)
                    densities[name, draws.ndim] = Interpreter([value], [logp])
                total += densities[name, draws.ndim](draws)[0].reshape(*total.shape, -1).sum(-1)
                if not np.isfinite(total).all():
                    raise ValueError(
                        f"Group {label!r} has draws of {name!r} that stage1_prior rules out. "
                        "Give the prior that the fit used."
                    )
            record = replace(pool.record, prior="given", prior_of=tuple(priors))
            pools[label] = replace(pool, log_prior=total, record=record)
        return cls(pools)

    def save(self, path: Folder) -> None:
        """Write the pools to a directory, one netCDF file each, as ``store=`` does.

        Parameters
        ----------
        path
            A new or empty directory, or a store. Its pools of the same groups are replaced.

        Raises
        ------
        ValueError
            If the directory holds something else. It is left untouched.

        Examples
        --------
        >>> import tempfile
        >>> import numpy as np
        >>> import xarray as xr
        >>> import pymc_twostage as pts
        >>> draws = np.random.default_rng(0).normal(size=(4, 100))
        >>> fit = xr.Dataset({"theta": (("chain", "draw"), draws)})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pts.Pools({"Ayr": fit}).save(folder)
        ...     list(pts.Pools.load(folder))
        ['Ayr']
        """
        store = Store(path, create=True)
        for position, (label, pool) in enumerate(self._pools.items()):
            store.write(label, position, pool)

    @classmethod
    def load(cls, path: Folder) -> "Pools":
        """Read every pool in a directory that ``save`` or ``store=`` wrote.

        Parameters
        ----------
        path
            The directory, in any format that this or an earlier release writes.

        Returns
        -------
        Pools
            In the order that the groups had when they were saved.

        Raises
        ------
        FileNotFoundError
            If there is no such directory.
        ValueError
            If it is not a store, has a later format, or holds a damaged file.

        Examples
        --------
        >>> import tempfile
        >>> import numpy as np
        >>> import xarray as xr
        >>> import pymc_twostage as pts
        >>> draws = np.random.default_rng(0).normal(size=(4, 100))
        >>> fit = xr.Dataset({"theta": (("chain", "draw"), draws)})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pts.Pools({"Ayr": fit}).save(folder)
        ...     list(pts.Pools.load(folder))
        ['Ayr']
        """
        return cls(Store(path, create=False).read_all())

    def summary(self) -> pd.DataFrame:
        """A table with one row for each group.

        Returns
        -------
        pandas.DataFrame
            The ``rows`` of data (-1 for an imported pool), the ``draws`` of all chains, the worst
            ``r_hat`` and ``ess``, the ``divergences``, and the kind of ``working_prior``.

        Examples
        --------
        >>> import numpy as np
        >>> import xarray as xr
        >>> import pymc_twostage as pts
        >>> draws = np.random.default_rng(0).normal(size=(4, 100))
        >>> fit = xr.Dataset({"theta": (("chain", "draw"), draws)})
        >>> pts.Pools({"Ayr": fit}).summary().draws.tolist()
        [400]
        """
        rows = [
            (p.record.rows, p.size, p.record.r_hat, p.record.ess, p.divergences, p.record.prior)
            for p in self._pools.values()
        ]
        columns = ["rows", "draws", "r_hat", "ess", "divergences", "working_prior"]
        return pd.DataFrame(rows, label_index(list(self)), columns)

    def __repr__(self) -> str:
        return text_table(f"Pools of {len(self):,} groups", self.summary())

    def _repr_html_(self) -> str:
        return html_table(f"Pools of {len(self):,} groups", self.summary())


def unwrapped(pools: Mapping[Hashable, InferenceData]) -> dict[Hashable, Pool]:
    """Each group's ``Pool``. Users see it only as InferenceData, so it is free to change."""
    return Pools(pools)._pools
