"""HSSM models in, and what ``HSSM.sample`` returns out. Each holds a Bambi model."""

from collections.abc import Mapping, Sequence
from typing import Any

from pymc_twostage.clients.bambi import Bambi
from pymc_twostage.compat import InferenceData
from pymc_twostage.errors import SplitError
from pymc_twostage.fitting.request import Request
from pymc_twostage.plan import Plan


class HSSM(Bambi):
    """An ``hssm.HSSM`` with an analytical likelihood."""

    method_argument = "sampler"

    def __init__(self, owner: Any) -> None:
        if owner.loglik_kind != "analytical":
            raise SplitError(
                f"This model's likelihood is of the kind {owner.loglik_kind!r}, in which we "
                "cannot see that the trials are independent. Use loglik_kind='analytical' if "
                "the model has one, or else its own sample method."
            )
        super().__init__(owner.model)
        self.owner, self.initvals, self.omit_offsets = owner, owner.initvals, False

    def request(
        self,
        plan: Plan,
        var_names: Sequence[str] | None,
        options: Mapping[str, Any] | None,
        count: int,
        streamed: bool,
    ) -> Request:
        options = {"log_likelihood": True, **(options or {})}
        return super().request(plan, var_names, options, count, streamed)

    def reports(self, var: Any) -> bool:
        """HSSM may rename its first parameter's value in each trial to end in ``_mean``."""
        if var in self.model.deterministics and var.name.endswith("_mean"):
            return False
        return super().reports(var)

    def result(self, idata: InferenceData) -> InferenceData:
        idata = super().result(idata)
        self.owner.restore_traces(idata)
        return idata
