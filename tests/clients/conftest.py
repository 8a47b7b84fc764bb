import pytest

import pymc_twostage as pts


class Stage1Started(Exception):
    """Carries the blueprint and the settings that stage 1 was about to run with."""


@pytest.fixture
def up_to_stage1(monkeypatch):
    """``pts.sample``, stopped where stage 1 would start. It returns blueprint and settings."""

    def stop(run, *_):
        raise Stage1Started(run.blueprint, run.first)

    def run(model, **options):
        with monkeypatch.context() as patch:
            patch.setattr("pymc_twostage.route.fit.by_route", stop)
            patch.setattr("pymc_twostage.route.fit.by_name", stop)
            try:
                pts.sample(model=model, **({"progressbar": False} | options))
            except Stage1Started as started:
                return started.args
        raise AssertionError("stage 1 was not reached")

    return run
