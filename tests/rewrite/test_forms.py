import pytest

import pymc_twostage as pts
from tests.forms import REFUSED, SPLITS
from tests.harness import assert_equivalent

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


@pytest.mark.parametrize("name", SPLITS)
def test_form_splits_into_the_same_density(name):
    case = SPLITS[name]
    model = case.model()
    plan = pts.split(model, at=case.at)
    assert len(plan.groups) == case.expect["groups"]
    assert {var.name for var in plan._blueprint.roles.shared} == case.expect["shared"]
    if case.expect["conjugate"] is not None:
        assert {v.name for rule in plan._rules for v in rule.variables} == case.expect["conjugate"]
    assert_equivalent(model, plan)


@pytest.mark.parametrize("name", REFUSED)
def test_near_miss_is_refused(name):
    case = REFUSED[name]
    with pytest.raises(pts.SplitError, match=case.expect["message"]):
        pts.split(case.model(), at=case.at)
