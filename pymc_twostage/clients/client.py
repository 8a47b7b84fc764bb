"""What ``sample`` asks of the package that a model comes from, and PyMC's own answers."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.backends.arviz import find_constants

from pymc_twostage.aliases import Level
from pymc_twostage.compat import InferenceData, coords_of, groups_of, inference_data
from pymc_twostage.graphs.walk import Var
from pymc_twostage.report.diagnostics import POOL_ESS, SAMPLE_SIZE
from pymc_twostage.results.request import Request, request
from pymc_twostage.rewrite.reading import Reading

FAMILIES = "twostage_families"  # an attribute of the posterior
WRAPPERS = ("Censored", "Truncated", "CustomDist", "Unknown")


class Client:
    """A PyMC model, which needs no translation."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        # The package's defaults for these arguments of pm.sample.
        self.initvals: Mapping[str, Any] = {}
        self.idata_kwargs: Mapping[str, Any] = {}

    def take_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Note the arguments of the package's own sampling method, and return the others."""
        return dict(given)

    def level(self, at: Level | None) -> Level | None:
        """``split=`` in the names of the PyMC model."""
        return at

    def on_rows(self, data: pd.DataFrame | None, with_response: bool) -> pm.Model:
        """The PyMC model of new rows, in the variables that the package's results hold."""
        if data is not None:
            raise TypeError(
                "data= is for Bambi models. Build a PyMC model again on the new rows, or change "
                "it with pm.set_data, and pass that as model=."
            )
        return self.model

    def column(self, name: str) -> Any:
        """The values that the fitted rows have in a column of the data."""
        constants = find_constants(self.model)
        if name not in constants:
            raise ValueError(f"The model has no pm.Data named {name!r}. Pass each row's label.")
        return constants[name]

    def request(
        self,
        model: Reading,
        var_names: Sequence[str] | None,
        options: Mapping[str, Any] | None,
        *,
        count: int,
        streamed: bool,
    ) -> Request:
        """What the result is to hold."""
        options = {**self.idata_kwargs, **(options or {})}
        variables = self.model.free_RVs + self.model.deterministics
        omitted = [var.name for var in variables if self.omits(var)]
        if options.get("log_prior") is True:
            free = [rv.name for rv in self.model.free_RVs]
            options["log_prior"] = [name for name in free if name not in omitted]
        wanted = request(model, var_names, options, count=count, streamed=streamed, omitted=omitted)
        return self.amended(wanted, model)

    def omits(self, var: Var) -> bool:
        """Whether the package leaves this variable out of its results."""
        return False

    def amended(self, wanted: Request, model: Reading) -> Request:
        """With what the package reports in place of the model's own variables."""
        return wanted

    def reported(self, outputs: Mapping[str, Var]) -> dict[str, Var]:
        """What the package's results hold under each name, from the model's own variables."""
        return dict(outputs)

    def result(self, idata: InferenceData) -> InferenceData:
        """The result as the package's own sampling method would return it.

        It records what later calls need: the model's families, the number of draws, and the
        labels of all levels, even if ``var_names`` has left their variables out.
        """
        groups, coords = groups_of(idata), coords_of(self.model)
        posterior, dims = groups["posterior"], self.model.named_vars_to_dims
        posterior.attrs[FAMILIES] = json.dumps(families(self.model))
        posterior.attrs[SAMPLE_SIZE] = posterior.sizes["chain"] * posterior.sizes["draw"]
        own = {dim for rv in self.model.free_RVs for dim in dims.get(rv.name, ())}
        lost = {dim: np.asarray(coords[dim]) for dim in own & coords.keys() - set(posterior.dims)}
        return inference_data(groups | {POOL_ESS: groups[POOL_ESS].assign_coords(lost)})


def families(model: pm.Model) -> dict[str, str]:
    """The name of each variable's distribution, by which a later call can tell another model.

    Wrappers are left out, as a censored outcome is often predicted without its censoring.
    """
    names = {rv.name: getattr(rv.owner.op, "_print_name", WRAPPERS)[0] for rv in model.basic_RVs}
    return {name: family for name, family in names.items() if not family.startswith(WRAPPERS)}
