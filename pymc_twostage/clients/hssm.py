"""HSSM models in, and what ``HSSM.sample`` returns out. Each holds a Bambi model."""

from typing import TYPE_CHECKING

import pandas as pd
import pymc as pm

from pymc_twostage.clients.bambi import Bambi
from pymc_twostage.clients.formula import reading
from pymc_twostage.compat import InferenceData
from pymc_twostage.errors import SplitError
from pymc_twostage.graphs.walk import Var

if TYPE_CHECKING:
    import hssm


class HSSM(Bambi):
    """An ``hssm.HSSM`` with an analytical likelihood."""

    method_argument = "sampler"

    def __init__(self, owner: "hssm.HSSM") -> None:
        with reading():
            kind, spec, initvals = owner.loglik_kind, owner.model, dict(owner.initvals)
            self._restore_traces = owner.restore_traces
        if kind != "analytical":
            raise SplitError(
                f"This model's likelihood is of the kind {kind!r}, in which we "
                "cannot see that the trials are independent. Use loglik_kind='analytical' if "
                "the model has one, or else its own sample method."
            )
        super().__init__(spec)
        self.initvals = initvals
        self.omit_offsets = False
        self.idata_kwargs = {"log_likelihood": True}

    def on_rows(self, data: pd.DataFrame | None, with_response: bool) -> pm.Model:
        raise TypeError(
            "An HSSM model cannot be built on other rows here. Use its sample_posterior_predictive."
        )

    def omits(self, var: Var) -> bool:
        """HSSM may rename its first parameter's value in each trial to end in ``_mean``."""
        if var in self.model.deterministics and var.name.endswith("_mean"):
            return True
        return super().omits(var)

    def result(self, idata: InferenceData) -> InferenceData:
        idata = super().result(idata)
        self._restore_traces(idata)
        return idata
