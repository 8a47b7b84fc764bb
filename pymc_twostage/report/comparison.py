"""Lay a two-stage fit beside a full one."""

import warnings
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from pymc_twostage.compat import InferenceData, as_index, group_of
from pymc_twostage.errors import TwoStageWarning, listing
from pymc_twostage.graphs.walk import Array
from pymc_twostage.report.diagnostics import like, parameter_table, required_group

BINS = 512


def compare(
    idata: InferenceData, full: InferenceData, var_names: Sequence[str] | None = None
) -> pd.DataFrame:
    """A row per scalar parameter, with both fits' figures and the distance between them.

    Elements are matched by their coords. What only one side has is left out, named in a
    ``TwoStageWarning`` and listed in the table's ``attrs["unmatched"]``.

    Parameters
    ----------
    idata
        A result of ``sample``, by any method.
    full
        Another fit of the model, such as one of ``pm.sample``.
    var_names
        The variables to compare; by default all.

    Returns
    -------
    DataFrame
        ``mean``, ``sd``, ``r_hat``, ``ess`` and ``ess_per_s``, each also with the suffix
        ``_full``; our ESS includes pool error. ``diff_sd`` is the difference of the means in
        the full fit's sds, and ``diff_mcse`` in their joint standard error. ``l1`` and ``l2``
        are the relative distances between the densities (Wei and Conlon, Appendix 2), and
        ``l1_noise`` and ``l2_noise`` what two samples of one density would give at these ESS.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_twostage as pts
    >>> with pm.Model() as model:
    ...     mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5)
    ...     theta = pm.Normal("theta", mu, tau, shape=6)
    ...     y = pm.Normal("y", theta, 0.5, observed=[-4, -2, -1, 1, 3, 5])
    >>> idata = pts.sample(model=model, random_seed=1, progressbar=False)
    >>> full = pts.sample(model=model, method="full", random_seed=1, progressbar=False)
    >>> table = pts.compare(idata, full, var_names=["mu", "tau"])
    >>> bool((table.diff_sd.abs() < 0.2).all())
    True
    """
    pairs, unmatched = aligned(idata, full, var_names)
    if unmatched:
        warnings.warn(f"Left out of the comparison: {'; '.join(unmatched)}.", TwoStageWarning, 2)
    tables = [_rows(idata, full, ours, theirs) for ours, theirs in pairs]
    table = pd.concat(tables)
    table.attrs["unmatched"] = unmatched
    return table


def aligned(
    idata: InferenceData, full: InferenceData, var_names: Sequence[str] | None
) -> tuple[list[tuple[xr.DataArray, xr.DataArray]], list[str]]:
    """Each variable's draws in both fits, on the same labels, and notes on what has no match."""
    ours = required_group(idata, "posterior")
    theirs = required_group(full, "posterior")
    visible = [name for name in map(str, [*ours, *theirs]) if not name.endswith("__")]
    names = [var_names] if isinstance(var_names, str) else var_names or dict.fromkeys(visible)
    pairs, unmatched = [], []
    for name in names:
        if name not in ours and name not in theirs:
            raise KeyError(f"Neither fit has a variable {name!r}. Choose from {listing(ours, 20)}.")
        if name not in ours or name not in theirs:
            unmatched.append(
                f"{name!r} is missing from the {'full' if name in ours else 'two-stage'} fit"
            )
            continue
        a, b = (side[name].transpose("chain", "draw", ...) for side in (ours, theirs))
        if set(a.dims) != set(b.dims):  # one side has no names for its dims
            if a.shape[2:] != b.shape[2:]:
                unmatched.append(f"{name!r} has the shapes {a.shape[2:]} and {b.shape[2:]}")
                continue
            b = xr.DataArray(b.values, {dim: a[dim] for dim in a.dims[2:]}, a.dims, name)
        for dim in a.dims[2:]:
            b = _relabelled(b, dim, a.get_index(dim))
            if lone := list(a.get_index(dim).symmetric_difference(b.get_index(dim), sort=False)):
                unmatched.append(f"{name!r} has the {dim} {listing(lone)} in one fit only")
                a = a.isel({dim: a.get_index(dim).isin(b.get_index(dim))})
        pairs += [(a, like(b, a))] if a.size else []
    if not pairs:
        raise ValueError(f"The two fits have nothing in common: {'; '.join(unmatched)}.")
    return pairs, unmatched


def _relabelled(array: xr.DataArray, dim: Hashable, labels: pd.Index) -> xr.DataArray:
    """With ``labels`` for those that read the same. netCDF keeps some types only as text."""
    own = array.get_index(dim)
    if set(own) <= set(labels):
        return array
    by_text = {str(label): label for label in labels}
    matched = as_index(by_text.get(str(label), label) for label in own)
    return array.assign_coords({dim: np.asarray(matched)})


def _summary(fit: InferenceData, draws: xr.DataArray) -> pd.DataFrame:
    table = parameter_table(fit, draws.to_dataset())
    return table.assign(ess_per_s=table.ess / _seconds(fit))


def _rows(
    idata: InferenceData, full: InferenceData, a: xr.DataArray, b: xr.DataArray
) -> pd.DataFrame:
    """A row for each element of one variable, whose draws are ``a`` and ``b``."""
    ours, theirs = _summary(idata, a), _summary(full, b)
    gap = ours["mean"] - theirs["mean"].to_numpy()
    noise = 1 / ours.ess.to_numpy() + 1 / theirs.ess.to_numpy()
    found = [distances(x, y, n) for x, y, n in zip(columns(a), columns(b), noise, strict=True)]
    table = pd.DataFrame(index=ours.index)
    for name in ("mean", "sd"):
        table[name] = ours[name]
        table[f"{name}_full"] = theirs[name].to_numpy()
    table["diff_sd"] = gap / table.sd_full
    table["diff_mcse"] = gap / np.hypot(ours.mcse, theirs.mcse.to_numpy())
    table[["l1", "l1_noise", "l2", "l2_noise"]] = np.reshape(found, (-1, 4))
    for name in ("r_hat", "ess", "ess_per_s"):
        table[name] = ours[name]
        table[f"{name}_full"] = theirs[name].to_numpy()
    return table


def _seconds(fit: InferenceData) -> float:
    groups = [group_of(fit, name) for name in ("posterior", "sample_stats")]
    return next(
        (g.attrs["sampling_time"] for g in groups if g is not None and "sampling_time" in g.attrs),
        np.nan,
    )


def columns(array: xr.DataArray) -> Iterator[Array]:
    """The draws of each element."""
    yield from array.values.reshape(array.shape[0] * array.shape[1], -1).T.astype(float)


def densities(samples: Sequence[Array], size: float) -> tuple[Array, list[Array], float]:
    """A grid, each sample's smoothed mass on it, and the kernel's sd in grid steps.

    All get the bandwidth that Silverman's rule gives the first at an ESS of ``size``.
    """
    quartiles = np.ptp(np.quantile(samples[0], [0.25, 0.75])) / 1.34
    width = 0.9 * min(samples[0].std(), quartiles or np.inf) * size**-0.2
    ends = [np.quantile(sample, [0.001, 0.999]) for sample in samples]
    low, high = np.min(ends) - 3 * width, np.max(ends) + 3 * width
    bins = int(np.clip(4 * (high - low) / width, BINS, 64 * BINS))
    edges = np.linspace(low, high, bins + 1)
    steps = width / (edges[1] - edges[0])
    masses = [
        gaussian_filter1d(np.histogram(s, bins, (low, high))[0] / len(s), steps) for s in samples
    ]
    return (edges[1:] + edges[:-1]) / 2, masses, steps


def distances(ours: Array, theirs: Array, noise: float) -> tuple[float, ...]:
    """Relative L1, its expected size from noise alone, and the same for L2.

    ``noise`` is the sum of the two reciprocal ESS. A kernel estimate of the density ``p`` has
    the variance ``(p R / h - p²) / ESS``, with ``R`` the kernel's roughness.
    """
    varies = np.ptp(theirs) > 1e-12 * abs(theirs).max()
    if not (varies and np.isfinite(noise + ours.sum() + theirs.sum())):
        return (np.nan,) * 4
    _, (q, p), steps = densities([theirs, ours], 2 / noise)
    mean = (p + q) / 2
    variance = noise * np.maximum(mean / (2 * np.sqrt(np.pi) * max(steps, 0.3)) - mean**2, 0)
    l1 = abs(p - q).sum() / q.sum()
    l2 = float(np.linalg.norm(p - q) / np.linalg.norm(q))
    return l1, np.sqrt(2 / np.pi * variance).sum() / q.sum(), l2, np.sqrt(variance.sum() / (q @ q))
