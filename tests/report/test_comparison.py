import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
import xarray as xr

import pymc_twostage as pts
from pymc_twostage.compat import inference_data
from tests.harness import fit
from tests.models import ragged

LABELS = ["$a^$", "b", "c", "d", "e"]


def normal_fit(seed, shift=0.0, size=200, **more):
    draws = np.random.default_rng(seed).normal(shift, size=(4, 1000, size))
    arrays = {"x": (("chain", "draw", "unit"), draws)} | more
    posterior = xr.Dataset(arrays, {"unit": range(size)}, {"sampling_time": 2.0})
    return inference_data({"posterior": posterior})


def test_distances_between_equal_densities_are_at_the_noise_level():
    table = pts.compare(normal_fit(0), normal_fit(1))
    assert table.l1.mean() == pytest.approx(table.l1_noise.mean(), rel=0.1)
    assert table.l2.mean() == pytest.approx(table.l2_noise.mean(), rel=0.1)
    assert table.diff_mcse.std() == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(table.ess_per_s, table.ess / 2)


def test_distances_between_shifted_normals_match_the_closed_form():
    table = pts.compare(normal_fit(0, shift=1), normal_fit(1))
    assert table.diff_sd.mean() == pytest.approx(1, abs=0.01)
    assert table.l1.mean() == pytest.approx(4 * scipy.stats.norm.cdf(0.5) - 2, rel=0.03)
    assert table.l2.mean() == pytest.approx(np.sqrt(2 - 2 * np.exp(-0.25)), rel=0.03)


def test_fits_are_aligned_by_label_and_what_is_missing_is_named():
    ours = normal_fit(0, np.arange(3), 3, extra=(("chain", "draw"), np.ones((4, 1000))))
    theirs = normal_fit(1, np.arange(4), 4).isel(unit=[3, 2, 0, 1])
    with pytest.warns(
        pts.TwoStageWarning, match="unit 3 in one fit.*'extra' is missing from the full"
    ):
        table = pts.compare(ours, theirs)
    assert list(table.index) == ["x[0]", "x[1]", "x[2]"]
    assert table.diff_sd.abs().max() < 0.1


@pytest.fixture(scope="module")
def idata():
    yield fit(ragged(labels=LABELS))
    plt.close("all")


def test_plot_compare_overlays_the_stages_on_given_axes(idata):
    figure, axes = plt.subplots(1, 2)
    drawn = pts.plot_compare(idata, idata, ["mu", "theta"], coords={"site": LABELS[:1]}, ax=axes)
    figure.canvas.draw()
    assert list(drawn) == list(axes)
    assert [ax.get_title() for ax in axes] == ["mu", "theta[$a^$]"]
    assert [line.get_label() for line in axes[1].lines] == ["full fit", "stage 2", "stage 1"]
    assert len(pts.plot_compare(idata, idata)) == 12


def test_plot_diagnostics_names_the_groups(idata):
    axes = pts.plot_diagnostics(idata)
    axes[0].figure.canvas.draw()
    assert {label.get_text() for label in axes[0].get_yticklabels()} == set(LABELS)


def test_diagnose_follows_a_selection_and_refuses_other_fits(idata):
    part = pts.diagnose(idata.sel(site=["d", "b"])).parameters
    assert part.ess["theta[b]"] == pts.diagnose(idata).parameters.ess["theta[b]"]
    with pytest.raises(ValueError, match="whole result"):
        pts.diagnose(normal_fit(0))
