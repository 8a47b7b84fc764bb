"""The only module that tells PyMC 5 from PyMC 6, or touches private parts of a dependency."""

import dataclasses
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numba.core.ccallback import CFunc
from numpy.typing import ArrayLike
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pymc.util import RandomGenerator
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.tensor import special, subtensor

if TYPE_CHECKING:
    from nutpie.compile_pymc import CompiledPyMCModel

PYMC6 = int(pm.__version__.split(".")[0]) >= 6
if TYPE_CHECKING or not PYMC6:
    from arviz import InferenceData
else:
    InferenceData = xr.DataTree


def _op_type(var: Variable) -> type:
    return type(getattr(var.owner.op, "core_op", var.owner.op))


_square = pt.dmatrix()
Cholesky = _op_type(pt.linalg.cholesky(_square))
MatrixInverse = _op_type(pt.linalg.inv(_square))
SolveTriangular = _op_type(pt.linalg.solve_triangular(_square, _square))
Solve = _op_type(pt.linalg.solve(_square, _square))
CholeskySolve = _op_type(pt.linalg.cho_solve((_square, True), _square))
Det = _op_type(pt.linalg.det(_square))
SLogDet = import_module(Det.__module__).SLogDet
IfElse = import_module(
    "pytensor.conditional.op" if find_spec("pytensor.conditional") else "pytensor.ifelse"
).IfElse
SOFTMAXES = tuple(
    vars(special)[name] for name in ("Softmax", "LogSoftmax", "LogSumExp") if name in vars(special)
)


def _subtensor_ops(*names: str) -> tuple[type, ...]:
    return tuple(vars(subtensor)[name] for name in names if name in vars(subtensor))


GATHERS = _subtensor_ops("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
SCATTERS = _subtensor_ops("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")


def indices(node: Apply) -> list[Any]:
    """What stands between the brackets of an indexing op: slices, variables and None."""
    inputs = node.inputs[2:] if isinstance(node.op, SCATTERS) else node.inputs[1:]
    entries = subtensor.indices_from_subtensor(inputs, getattr(node.op, "idx_list", None))
    return [_index_entry(entry) for entry in entries]


def _index_entry(entry: Any) -> Any:
    if isinstance(entry, Constant) and (entry.data is None or isinstance(entry.data, slice)):
        return entry.data
    if str(getattr(entry, "type", "")) == "slice":
        return slice(*map(_index_entry, entry.owner.inputs))
    return entry


def axis_argument(node: Apply) -> tuple[Any, list[int]]:
    """The ``axis`` of an op, and the positions of the inputs that it refers to."""
    positions = list(range(len(node.inputs)))
    if hasattr(node.op, "axis"):
        axis = node.op.axis
    else:
        position = 0 if type(node.op).__name__ == "Join" else 1
        axis = int(node.inputs[positions.pop(position)].eval())
    return axis, positions[:1] if type(node.op).__name__ == "Split" else positions


def random_source_like(original: Variable, source: Variable) -> Variable:
    """``source`` in the type of ``original``. PyMC 6 gives ``pymc.dims`` a type of its own."""
    if original.type == source.type:
        return source
    return import_module("pytensor.xtensor.random.type").rng_to_xrng(source)


def without_c_compiler() -> AbstractContextManager[None]:
    """A context in which PyTensor folds constants in Python. PyMC 5 would call g++ for each."""
    return pytensor.config.change_flags(cxx="")


class PullbackOp(Op):
    """An op whose gradient is its ``pullback``, which older PyTensors ask for as ``L_op``."""

    if not hasattr(Op, "pullback"):

        def L_op(
            self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]
        ) -> list[Variable]:
            return self.pullback(inputs, outputs, cotangents)


class StepMethod(BlockedStep):
    """A step method that is told, on either version, when a new chain starts."""

    def start_chain(self) -> None:
        """Forget what the previous chain learnt."""

    def set_rng(self, rng: RandomGenerator) -> None:
        self.rng = pm.util.get_random_generator(rng, copy=False)
        self.start_chain()

    def setup_chain(self, rng: RandomGenerator, tune: int, draws: int) -> None:
        self.set_rng(rng)


def start_chain(
    step: BlockedStep | CompoundStep, rng: np.random.Generator, tune: int, draws: int
) -> None:
    """Do for any step method what ``pm.sample`` does before a chain."""
    if hasattr(BlockedStep, "setup_chain"):  # from PyMC 6.3
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)
    step.tune = True
    step.reset_tuning()


def set_nuts(step: CompoundStep, target_accept: float, max_treedepth: int) -> None:
    """Change the settings of any NUTS among the steps. PyMC takes them only when it compiles."""
    for method in step.methods:
        if isinstance(method, pm.NUTS):
            method.target_accept = method.step_adapt._target = target_accept
            method.max_treedepth = max_treedepth


def model_with(model: pm.Model, **attributes: Any) -> pm.Model:
    """The same variables in a model with some attributes replaced.

    PyMC's own copy makes new variables, and refuses a model that has initial values.
    """
    twin = object.__new__(type(model))
    vars(twin).update(vars(model), **attributes)
    vars(twin).pop("_cache", None)
    return twin


def log_densities(
    model: pm.Model,
    data: Mapping[Variable, np.ndarray],
    draws: Mapping[str, np.ndarray],
    group: str,
    names: Sequence[str],
) -> dict[str, np.ndarray]:
    """The arrays of the group ``log_likelihood`` or ``log_prior``, from PyMC.

    ``data`` has the values that the shared variables had when they were fitted. PyMC gets no labels
    and no initial values, because it fails on some of each.
    """
    plain = model_with(
        model,
        _coords=dict.fromkeys(model.coords),
        rvs_to_initial_values=dict.fromkeys(model.rvs_to_initial_values),
    )
    free = {rv.name: draws[rv.name] for rv in model.free_RVs}
    idata = inference_data({"posterior": dataset(free, {}, {}, draws=True)})
    compute = getattr(pm.stats, f"compute_{group}")
    with warnings.catch_warnings(), _holding(data):
        warnings.filterwarnings("ignore", "Numba will use object mode")
        found = compute(
            idata, var_names=names, model=plain, extend_inferencedata=False, progressbar=False
        )
    return {name: found[name].values for name in names}


@contextmanager
def _holding(data: Mapping[Variable, np.ndarray]) -> Iterator[None]:
    """Give shared variables these values for a while. PyMC copies a model, so givens miss them."""
    now = {var: var.get_value(borrow=True) for var in data}
    changed = [var for var in data if now[var] is not data[var]]
    try:
        for var in changed:
            var.set_value(data[var], borrow=True)
        yield
    finally:
        for var in changed:
            var.set_value(now[var], borrow=True)


def coords_of(model: pm.Model) -> dict[str, pd.Index]:
    """The model's labelled dims."""
    return {dim: as_index(labels) for dim, labels in model.coords.items() if labels is not None}


def as_index(labels: Iterable[Hashable]) -> pd.Index:
    """Tuples, as a MultiIndex gives them, stay single labels."""
    labels = labels.values if isinstance(labels, xr.DataArray) else labels
    return pd.Index(list(labels), tupleize_cols=False)


def dataset(
    arrays: Mapping[str, ArrayLike],
    coords: Mapping[str, ArrayLike],
    dims: Mapping[str, Sequence[str | None]],
    draws: bool,
) -> xr.Dataset:
    """A group of a result, with ArviZ's names for unnamed dims."""
    leading = ["chain", "draw"] if draws else []
    options: dict[str, Any] = {"sample_dims" if PYMC6 else "default_dims": leading}
    dims = {name: list(dims[name]) for name in arrays if name in dims}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(More chains|Found chain dimension)")
        result = pm.backends.arviz.dict_to_dataset(
            dict(arrays), coords={k: np.asarray(v) for k, v in coords.items()}, dims=dims, **options
        )
    spurious = [f"{name}_dim_0" for name, array in arrays.items() if np.ndim(array) == 0]
    return result.squeeze([dim for dim in spurious if dim in result.dims], drop=True)


def inference_data(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """What ``pm.sample`` returns on the installed version, fit for ``to_netcdf``."""
    groups = {name: _savable(group) for name, group in groups.items()}
    if PYMC6:
        return xr.DataTree.from_dict(dict(groups))
    return az.InferenceData(**groups)


def _savable(group: xr.Dataset) -> xr.Dataset:
    """Have labels of a type that netCDF lacks written as text. In memory they stay as they are."""
    group = group.copy()
    for name in group.coords:
        labels = group.variables[name]
        if labels.values.dtype != object:
            continue
        types = {type(label) for label in labels.values.flat}
        # NumPy's strings beside Python's count as a mixture too.
        if len(types) > 1 or not all(issubclass(one, str) for one in types):
            labels.encoding = {"dtype": np.dtypes.StringDType()}
    return group


def groups_of(idata: InferenceData) -> dict[str, xr.Dataset]:
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return dict(idata.items())


def group_of(idata: InferenceData, name: str) -> xr.Dataset | None:
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return idata[name] if isinstance(idata, Mapping) and name in idata else None


def smoothed_weights(log_likelihood: np.ndarray, r_eff: float) -> tuple[np.ndarray, np.ndarray]:
    """ArviZ's normalised log weights for leaving out each row of ``[point, draw]``, and their k."""
    if PYMC6:  # it negates its input
        return import_module("arviz_stats.base").array_stats.psislw(log_likelihood, r_eff=r_eff)
    return az.psislw(-log_likelihood, r_eff)


def elpd_data(
    elpd_i: xr.DataArray, pareto_k: xr.DataArray, *, se: float, p: float, draws: int, good_k: float
) -> Any:
    """What ``az.loo(pointwise=True)`` returns on the installed version."""
    elpd, warning = float(elpd_i.sum()), bool((pareto_k > good_k).any())
    counts = {"n_samples": draws, "n_data_points": elpd_i.size, "warning": warning}
    rest = {"pareto_k": pareto_k, "scale": "log", "good_k": good_k}
    if not PYMC6:  # it is printed by position
        first = {"elpd_loo": elpd, "se": se, "p_loo": p}
        fields = first | counts | {"loo_i": elpd_i.rename("loo_i")} | rest
        return az.ELPDData(data=list(fields.values()), index=list(fields))
    utils = import_module("arviz_stats.utils")
    fields = {"elpd": elpd, "se": se, "p": p, "elpd_i": elpd_i} | counts | rest
    if hasattr(utils, "ELPDDataLOO"):
        return utils.ELPDDataLOO(**fields)
    return utils.ELPDData(kind="loo", **fields)


def has_default_transform(model: pm.Model, name: str) -> bool:
    """Whether a variable's transform is its distribution's own, and so adds no constraint."""
    rv = model[name]
    default = pm.distributions.transforms._default_transform(rv.owner.op, rv)
    return getattr(model.rvs_to_transforms[rv], "name", None) in (
        None,
        getattr(default, "name", None),
    )


def nutpie_model(
    size: int, logp: CFunc, expand: CFunc, user_data: np.ndarray, start: Callable[[int], np.ndarray]
) -> "CompiledPyMCModel":
    """A nutpie model of one vector ``x``, from C functions that are already compiled."""
    from nutpie.compile_pymc import CompiledPyMCModel

    fields: dict[str, Any] = dict.fromkeys(f.name for f in dataclasses.fields(CompiledPyMCModel))
    fields.update(
        compiled_logp_func=SimpleNamespace(address=logp.address),
        compiled_expand_func=SimpleNamespace(address=expand.address),
        initial_point_func=start,
        user_data=user_data,
        n_expanded=size,
        shape_info=(["x"], [slice(0, size)], [(size,)]),
        _n_dim=size,
    )
    return CompiledPyMCModel(**fields)


def executor_width(executor: object) -> int | None:
    """How many calls an executor of ``concurrent.futures`` runs at once, if it says."""
    return getattr(executor, "_max_workers", None)


def default_transform(rv: Variable) -> Any:
    """The transform that PyMC gives a distribution unless the user chooses one, or None."""
    return pm.distributions.transforms._default_transform(rv.owner.op, rv)


def lapack_ufunc(name: str) -> np.ufunc | None:
    """The generalised ufunc behind a function of ``np.linalg``, if NumPy still has it."""
    ufunc = getattr(getattr(np.linalg, "_umath_linalg", None), name, None)
    return ufunc if isinstance(ufunc, np.ufunc) else None


def numba_function(function: Any) -> Any:
    """The Numba dispatcher inside a PyTensor function of mode ``NUMBA``."""
    return function.vm.jit_fn


def compiled_parts(value: Any) -> tuple[list[Variable], ...] | None:
    """The inputs, outputs and shared variables of a compiled function; None for other values."""
    if not (hasattr(value, "maker") and hasattr(value, "get_shared")):
        return None
    return value.maker.fgraph.inputs, value.maker.fgraph.outputs, value.get_shared()


def op_state(op: Op) -> dict[str, object]:
    """An op's attributes, without what PyTensor notes on it as it is used."""
    notes = ("_fn", "_fn_wrapped", "fgraph", "_fgraph", "prepare_node_called", "_lop_op_cache")
    return {name: value for name, value in sorted(vars(op).items()) if name not in notes}


def default_steps(model: pm.Model, point: Mapping[str, np.ndarray]) -> Sequence[BlockedStep]:
    """The step methods that ``pm.sample`` would choose."""
    given, chosen = pm.sampling.mcmc.assign_step_methods(model, None)
    steps = pm.sampling.mcmc.instantiate_steppers(model, given, chosen, initial_point=dict(point))
    return steps if isinstance(steps, list) else [steps]
