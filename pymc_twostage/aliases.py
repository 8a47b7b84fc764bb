"""The types of the public arguments."""

import os
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from multiprocessing.context import BaseContext
from typing import Any, Protocol, TypeAlias

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable


class FormulaModel(Protocol):
    """A ``bambi.Model`` or an ``hssm.HSSM``. Neither package need be installed."""

    def set_alias(self, aliases: dict[str, Any]) -> None: ...


class DaskClient(Protocol):
    """A ``dask.distributed.Client``. Dask need not be installed."""

    def get_executor(self, **options: Any) -> Executor: ...


AnyModel: TypeAlias = pm.Model | FormulaModel
AnyExecutor: TypeAlias = Executor | DaskClient
Name: TypeAlias = str | Variable
Level: TypeAlias = Name | Collection[Name]  # where to split: variables, or a dim
Stage1Draws: TypeAlias = int | Mapping[Hashable, int]
Stage1Prior: TypeAlias = Mapping[Name, Variable]  # from split variable to ``.dist()``
Loader: TypeAlias = Callable[[Any], Mapping[str, ArrayLike]]  # from a group's label to its rows
Folder: TypeAlias = str | os.PathLike[str]
Seed: TypeAlias = int | Sequence[int] | np.random.Generator | np.random.RandomState
ProcessContext: TypeAlias = str | BaseContext
