"""One group's stage 1 draws, and their form as InferenceData."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pymc_twostage.compat import InferenceData, dataset, group_of, inference_data
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.pools.expansion import Expansion, as_dataset, from_dataset
from pymc_twostage.numerics.mixing import WORST_R_HAT, mixing
from pymc_twostage.samplers.priors import WorkingPrior

MOST_DIVERGENT = 0.002  # of a pool's draws; so few hardly move its moments


@dataclass(frozen=True)
class Record:
    """How a pool came about.

    ``prior`` is the kind of working prior: ``flat``, ``given`` by the user, ``provisional``
    for a group that a flat prior leaves improper, ``pilot`` if it follows a first estimate of
    the population, or ``unstated`` for imported draws. The two that we choose are Student-t, with
    a ``centre``, ``scale`` and degrees of ``freedom`` for each unconstrained coordinate, and the
    ``correlation`` matrix of these, row by row.
    """

    prior: str = "flat"
    prior_of: tuple[str, ...] = ()
    centre: tuple[float, ...] = ()
    scale: tuple[float, ...] = ()
    freedom: tuple[float, ...] = ()
    correlation: tuple[float, ...] = ()
    rows: int = -1
    r_hat: float = float("nan")
    ess: float = float("nan")
    stand_in_error: float = float("nan")  # in nats; NaN if NUTS ran on the exact density
    fingerprint: str = ""  # of the group's data and stage 1 model
    settings: str = ""
    accuracy: float = float("nan")  # of the expansion, as the ESS share of its correction
    source: str = "imported"  # or "data", or the library versions that read the model's own rows

    @property
    def working_prior(self) -> WorkingPrior | None:
        """The prior of our choice that the pool was sampled under; None if it had another."""
        if not self.centre:
            return None
        size = len(self.centre)
        return WorkingPrior(
            centre=np.array(self.centre),
            scale=np.array(self.scale),
            freedom=np.array(self.freedom),
            correlation=np.reshape(self.correlation or np.eye(size), (size, size)),
            kind=self.prior,
        )


@dataclass(frozen=True, eq=False)
class Pool:
    """One group's stage 1 draws of each variable, with all that stage 2 needs to weigh them.

    Arrays start with chain and draw. ``log_prior`` is the working prior's, on the variables' own
    scale. A ``weight`` is near 1, and takes Monte Carlo error out of the pool's moments.
    """

    draws: dict[str, Array]
    log_prior: Array
    diverging: Array
    record: Record
    expansion: Expansion | None = None
    weight: Array | None = None
    dims: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of draws in all chains together."""
        return self.log_prior.size

    @property
    def chains(self) -> int:
        """The number of chains."""
        return len(self.log_prior)

    @property
    def length(self) -> int:
        """The number of draws in each chain."""
        return self.log_prior.shape[1]

    @property
    def divergences(self) -> int:
        """The number of draws whose trajectory diverged."""
        return int(self.diverging.sum())

    @property
    def converged(self) -> bool:
        """Whether R-hat and the share of divergences are both within their limits."""
        slack = 8 / self.size  # short chains scatter more
        mixed = not self.record.r_hat > WORST_R_HAT + slack
        return mixed and self.divergences <= MOST_DIVERGENT * self.size

    def flat(self, array: Array) -> Array:
        """A per-draw array with chain and draw as one axis."""
        return array.reshape(self.size, *array.shape[2:])

    def groups(self) -> dict[str, xr.Dataset]:
        """The pool as the Datasets of an InferenceData, by the names of its groups."""
        stats = {"log_working_prior": self.log_prior, "diverging": self.diverging}
        if self.weight is not None:
            stats["weight"] = self.weight
        groups = {
            "posterior": dataset(self.draws, self.coords, self.dims, draws=True),
            "sample_stats": dataset(stats, {}, {}, draws=True),
        }
        groups["posterior"].attrs["twostage"] = json.dumps(asdict(self.record))
        if self.expansion:
            dims = {name: [*map(str, groups["posterior"][name].dims[2:])] for name in self.draws}
            expansion = as_dataset(self.expansion, dims)
            groups["expansion"] = expansion.assign_coords(groups["sample_stats"].coords)
        return groups

    def to_inferencedata(self) -> InferenceData:
        """The pool as users see it. ``from_inferencedata`` is the way back."""
        return inference_data(self.groups())

    @classmethod
    def from_inferencedata(cls, label: Hashable, idata: InferenceData) -> "Pool":
        """The pool of any draws with chain and draw dims. ``label`` is for the error messages.

        Those that we made bring their working prior and expansion along.
        """
        posterior = idata if isinstance(idata, xr.Dataset) else group_of(idata, "posterior")
        if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
            raise ValueError(
                f"The pool of group {label!r} has no posterior with chain and draw dims. "
                "Convert the fit with ArviZ, for instance az.from_cmdstanpy or az.from_numpyro."
            )
        arrays = {
            str(name): array.transpose("chain", "draw", ...)
            for name, array in posterior.data_vars.items()
            if {"chain", "draw"} <= set(array.dims)
        }
        draws = {name: array.values for name, array in arrays.items()}
        for name, values in draws.items():
            if (not values.size and not values.shape[2:]) or not np.isfinite(values).all():
                raise ValueError(
                    f"The draws of {name!r} in group {label!r} are missing or not finite. "
                    "Fit that group again, or drop the variable if the model has no use for it."
                )
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        stats = _aligned(group_of(idata, "sample_stats"), posterior)
        record = _record(posterior, draws)
        if record.prior not in ("flat", "unstated") and "log_working_prior" not in stats:
            raise ValueError(
                f"The pool of group {label!r} has lost sample_stats.log_working_prior, which "
                "stage 2 must divide out. Keep that group when you change a pool."
            )
        weighted = "weight" in stats and record.source != "imported"
        labelled = [dim for dim in map(str, posterior.indexes) if dim not in ("chain", "draw")]
        return cls(
            draws=draws,
            log_prior=np.asarray(stats.get("log_working_prior", np.zeros(shape))),
            diverging=np.asarray(stats.get("diverging", np.zeros(shape)), dtype=bool),
            record=record,
            expansion=from_dataset(_aligned(group_of(idata, "expansion"), posterior)),
            weight=stats["weight"].values if weighted else None,
            dims={name: list(map(str, array.dims[2:])) for name, array in arrays.items()},
            coords={dim: posterior[dim].values for dim in labelled},
        )


def _aligned(group: xr.Dataset | None, posterior: xr.Dataset) -> xr.Dataset:
    """Another group's values at the draws that the posterior has kept."""
    if group is None:
        return xr.Dataset()
    differing = [
        d for d in ("chain", "draw") if d in group.dims and not group[d].equals(posterior[d])
    ]
    return group.sel({dim: posterior[dim] for dim in differing})


def _record(posterior: xr.Dataset, draws: dict[str, Array]) -> Record:
    if "twostage" in posterior.attrs:
        stored = json.loads(posterior.attrs["twostage"])
        known: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()
        }
        return Record(**known)
    r_hat, ess = np.hstack([np.reshape(mixing(values), (2, -1)) for values in draws.values()])
    return Record("unstated", r_hat=float(r_hat.max()), ess=float(ess.min()))
