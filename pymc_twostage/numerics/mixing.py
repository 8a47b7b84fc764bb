"""Split R-hat and the effective sample size of the mean (Gelman et al. 2013, section 11.5)."""

import numba
import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.runtime.interrupts import DaemonThreads

# Laxer than the usual 1.01, which one of thousands of values would miss by chance.
WORST_R_HAT = 1.05
COLUMNS_AT_ONCE = 256  # bounds the copy that each thread works on


def mixing(draws: Array, cores: int = 1) -> tuple[Array, Array]:
    """R-hat and ESS of each element of ``draws[chain, draw, ...]``. ESS is at most the count."""
    chains, length, *shape = draws.shape
    flat, half = draws.reshape(chains, length, -1), length // 2
    r_hat, ess = np.full((2, flat.shape[2]), np.nan)

    def fill(at: int) -> None:
        some = slice(at, at + COLUMNS_AT_ONCE)
        series = np.array(flat[:, : 2 * half, some].transpose(2, 0, 1), float, order="C")
        _mixing(series.reshape(-1, 2 * chains, half), r_hat[some], ess[some])

    starts = range(0, flat.shape[2] if half > 1 else 0, COLUMNS_AT_ONCE)
    with DaemonThreads(cores) as threads:
        list((threads.map if min(cores, len(starts)) > 1 else map)(fill, starts))
    return r_hat.reshape(shape), ess.reshape(shape)


@numba.njit(cache=True, nogil=True, fastmath={"reassoc"}, error_model="numpy")
def _autocovariance(centred: Array, lag: int) -> float:
    total = 0.0
    for chain in range(centred.shape[0]):
        early, late = centred[chain], centred[chain, lag:]
        for t in range(len(late)):
            total += early[t] * late[t]
    return total / centred.size


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _mixing(series: Array, r_hat: Array, ess: Array) -> None:
    """Fill in the figures of ``series[column, chain, draw]``, which is centred in place.

    ``r_hat`` and ``ess`` are ``[column]``. The chains have been split in halves already.
    """
    _, chains, length = series.shape
    for n in range(len(series)):
        x = series[n]
        first = series[n, 0, 0]
        total = 0.0
        squares = 0.0
        for chain in range(chains):
            mean = 0.0
            for t in range(length):
                x[chain, t] -= first
                mean += x[chain, t] / length
            for t in range(length):
                x[chain, t] -= mean
            total += mean
            squares += mean * mean
        within = _autocovariance(x, np.int64(0)) * length / (length - 1)
        pooled = within * (length - 1) / length + (squares - total**2 / chains) / (chains - 1)
        if pooled == 0:
            r_hat[n], ess[n] = 1.0, x.size
            continue
        time, last = -1.0, np.inf
        for lag in range(0, length - 1, 2):  # Geyer's initial monotone sequence
            pair = 2 - (2 * within - _autocovariance(x, lag) - _autocovariance(x, lag + 1)) / pooled
            if not pair > 0:
                break
            last = min(last, pair)
            time += 2 * last
        r_hat[n] = np.sqrt(pooled / within)
        ess[n] = x.size / max(time, 1.0) if np.isfinite(pooled) else np.nan
