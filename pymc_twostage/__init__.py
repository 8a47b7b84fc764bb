"""Two-stage sampling of hierarchical PyMC models: each group alone, then all without the data."""

from importlib.metadata import version as _version

from pymc_twostage.runtime import caches as _caches  # noqa: F401

# isort: split
# The caches come first, as these imports write to them.
from pymc_twostage.api import sample, sample_stage1, sample_stage2, split
from pymc_twostage.data.parquet import ParquetGroups
from pymc_twostage.errors import SplitError, TwoStageWarning
from pymc_twostage.groups.cross_validation import influence, loo
from pymc_twostage.groups.prediction import predict
from pymc_twostage.groups.updating import update
from pymc_twostage.methods.two_stage.pools.pools import Pools
from pymc_twostage.methods.two_stage.stage2.steps import ConjugateGibbs, PoolMetropolis
from pymc_twostage.report.comparison import compare
from pymc_twostage.report.diagnostics import diagnose
from pymc_twostage.report.plots import plot_compare, plot_diagnostics

__version__ = _version("pymc_twostage")
__all__ = [
    "ConjugateGibbs",
    "ParquetGroups",
    "PoolMetropolis",
    "Pools",
    "SplitError",
    "TwoStageWarning",
    "compare",
    "diagnose",
    "influence",
    "loo",
    "plot_compare",
    "plot_diagnostics",
    "predict",
    "sample",
    "sample_stage1",
    "sample_stage2",
    "split",
    "update",
]
