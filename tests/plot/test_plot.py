"""Each picture holds the numbers that it claims to, and draws with awkward names and sizes."""

import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from predvar import Forecaster, Monitor, PredVAR, plot, select_size

matplotlib.use("agg")

RNG = np.random.default_rng(0)
CYCLES = np.sin(2 * np.pi * np.arange(900)[:, None] / [40, 9])
WIDE = CYCLES * [3, 1] @ RNG.standard_normal((2, 200)) + RNG.standard_normal((900, 200))
ROWS = WIDE[:, :6]
NAMES = [r"$\nonsense_{$", "_hidden", "US$ per $", "a_b_c", "x" * 200, 0]
FRAME = pd.DataFrame(ROWS, pd.date_range("2024", periods=900, freq="h"), NAMES)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def monitor():
    return Monitor(PredVAR(2, 4, missing="drop")).fit(FRAME)


@pytest.fixture(scope="module")
def model(monitor):
    return monitor.estimator_


def texts(labels):
    return [label.get_text() for label in labels]


def test_latent_shows_series_predictions_and_the_period(model):
    axes = plot.latent(model, FRAME)
    series, predicted = axes[1, 0].lines
    assert_array_equal(series.get_xdata(), FRAME.index)
    assert_allclose(series.get_ydata(), model.transform(FRAME)["v2"])
    assert_allclose(predicted.get_ydata(), model.transform(model.predict(ROWS))[:, 1], atol=1e-9)
    for ax, period in zip(axes[:, 1], (40, 9), strict=True):
        assert ax.lines[1].get_xydata()[0, 0] == pytest.approx(period, rel=0.01)
        assert texts(ax.texts) == [f"peak at {period:.1f}"]
    drift = np.random.default_rng(1).standard_normal((900, 6)).cumsum(axis=0)
    assert not any(ax.texts for ax in plot.latent(model, drift)[:, 1])
    [ax] = plot.latent(model, ROWS, components="v2", spectra=False)
    assert ax.get_ylabel() == "v2"


def test_the_fan_is_the_forecast_interval(model):
    [ax] = plot.forecast(model, FRAME, 12, channels=["a_b_c"], levels=0.8, history=20)
    ahead = model.forecast(FRAME, 12, level=0.8)
    assert_array_equal(ax.lines[0].get_ydata(), ROWS[-20:, 3])
    assert_array_equal(ax.lines[1].get_xdata()[1:], ahead.mean.index)
    assert_allclose(ax.lines[1].get_ydata()[1:], ahead.mean["a_b_c"])
    outline = ax.collections[0].get_paths()[0].vertices[:, 1]
    for bound in (*ahead.lower["a_b_c"], *ahead.upper["a_b_c"]):
        assert np.isclose(outline, bound).any()


def test_the_fan_of_a_forecaster_uses_its_inputs(model):
    driver = FRAME[["a_b_c"]]
    past = FRAME.drop(columns="a_b_c")[:-12]
    forecaster = Forecaster(PredVAR(1, 1)).fit(past, driver)
    [ax] = plot.forecast(forecaster, past, 12, channels=past.columns[:1], levels=0.8, inputs=driver)
    ahead = forecaster.forecast(past, 12, 0.8, driver)
    assert_array_equal(ax.lines[1].get_xdata()[1:], FRAME.index[-12:])
    assert_allclose(ax.lines[1].get_ydata()[1:], ahead.mean.iloc[:, 0])
    assert np.isclose(ax.collections[0].get_paths()[0].vertices[:, 1], ahead.upper.iloc[5, 0]).any()
    with pytest.raises(TypeError, match="inputs are for a Forecaster"):
        plot.forecast(model, FRAME, 12, inputs=driver)


def test_bars_and_cells_are_the_fitted_figures():
    model = PredVAR(2, 4).fit(WIDE)
    ax = plot.predictability(model)
    assert_allclose([bar.get_height() for bar in ax.patches], model.predictability_)
    assert_allclose(ax.lines[0].get_ydata(), model.held_out_predictability_)
    standard = model.loadings_ / model.scale_[:, None]
    ax = plot.loadings(model, components=[1], top=5)
    shown = [int(name) for name in texts(ax.get_yticklabels())]
    assert shown == np.argsort(-np.abs(standard[:, 1]))[:5].tolist()
    assert_allclose(ax.images[0].get_array(), standard[shown, 1:])
    ax = plot.loadings(model, top=None)
    assert_allclose(ax.images[0].get_array(), standard)
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert not any(map(type(boxes[0]).overlaps, boxes, boxes[1:]))


def test_the_grid_stars_the_winner_and_masks_the_infeasible():
    result = select_size(ROWS, [1, 2, 3, 9], [1, 4, 10, 16, 30])
    ax = plot.selection(result)
    assert_allclose(ax.images[0].get_array().filled(np.nan), result.table - np.nanmin(result.table))
    assert ax.images[0].get_array().mask[-1].all()
    [[column, row]] = ax.lines[0].get_xydata().astype(int)
    assert result.table[row, column] == np.nanmin(result.table)
    noise = PredVAR().fit(RNG.standard_normal((500, 3)))
    assert "no dynamics" in plot.selection(noise).get_title()
    with pytest.raises(ValueError, match="no latent variables"):
        plot.loadings(noise)


def test_charts_show_the_check_and_blame_the_faulty_channel(monitor):
    faulty = FRAME.copy()
    faulty.iloc[700:, 2] += 12
    faulty.iloc[750, 0] = np.nan
    found = monitor.check(faulty)
    axes = plot.control_chart(monitor, faulty)
    for ax, values, limit in zip(axes, found[:3], monitor.limits_, strict=True):
        assert_allclose(ax.lines[0].get_ydata(), values)
        assert ax.lines[1].get_ydata()[0] == limit
    assert_array_equal(axes[2].lines[2].get_xdata(), faulty.index[found.alarm])
    for rows, picked in ((None, found.alarm), (slice(700, 720), slice(700, 720))):
        ax = plot.contributions(monitor, faulty, rows=rows, top=3)
        expected = monitor.contributions(faulty)[picked].mean().nlargest(3)
        assert_allclose([bar.get_width() for bar in ax.patches], expected)
        assert texts(ax.get_yticklabels())[0] == "US$ per $"


def test_the_projection_draws_the_two_covariances_of_two_channels():
    Y = np.c_[CYCLES[:, 0] + 0.2 * RNG.standard_normal(900), RNG.standard_normal(900)]
    Y = Y @ [[1, 0.2], [5, 10]]
    model = PredVAR(1, 3).fit(Y)
    points, data, errors, dynamic, static, weights, path = (
        line.get_xydata() * model.scale_ for line in plot.projection(model, Y).lines
    )
    assert_allclose(points, Y - model.mean_, atol=1e-9)
    noise_cov = model.noise_cov_
    loading = model.loadings_
    whole = noise_cov + model.predictability_ * loading @ loading.T
    for curve, covariance in ((data, whole), (errors, noise_cov)):
        assert_allclose(np.sum(curve @ np.linalg.inv(covariance) * curve, axis=1), 4)
    assert_allclose(dynamic[1], 3 * loading[:, 0])
    assert_allclose(static @ model.weights_, 0, atol=1e-9)
    assert weights[1] @ (static[1] / model.scale_**2) == pytest.approx(0, abs=1e-9)
    assert_allclose(path[1], path[0] @ model.weights_ @ loading.T)


def test_whitened_points_are_white(model):
    points = plot.projection(model, ROWS, component="v2", whitened=True).lines[0].get_xydata()
    assert_allclose(np.cov(points.T), np.eye(2), atol=0.02)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.tz_localize("Asia/Tokyo"),
        FRAME.to_period(),
        FRAME.set_axis(FRAME.index - FRAME.index[0]),
        FRAME.set_axis(pd.RangeIndex(100, 1900, 2, name="$_$")),
        FRAME.set_axis([f"row {k}" for k in range(900)]),
        pl.from_pandas(FRAME.rename(columns=str).reset_index()),
        pl.from_pandas(FRAME.rename(columns=str)),
    ],
)
def test_the_forecast_follows_the_data_on_any_axis(model, frame):
    [ax] = plot.forecast(model, frame, 5, channels=[1], history=5)
    steps = np.diff(np.r_[ax.lines[0].get_xydata()[:, 0], ax.lines[1].get_xydata()[1:, 0]])
    assert steps[0] > 0
    assert_allclose(steps, steps[0])
    ax.figure.draw_without_rendering()


def test_names_stay_text_on_the_callers_axes(monitor, model):
    figure = Figure(figsize=(20, 20))
    axes = figure.subplots(9)
    assert plot.loadings(model, ax=axes[0]) is axes[0]
    assert plot.contributions(monitor, FRAME, ax=axes[1]) is axes[1]
    assert [*plot.forecast(model, FRAME, 1, channels=NAMES, axes=axes[2:8])] == [*axes[2:8]]
    plot.projection(PredVAR(1, 2).fit(FRAME[NAMES[:2]]), ax=axes[8])
    figure.draw_without_rendering()  # as a formula, the first name would fail here
    assert texts(axes[0].get_yticklabels())[:4] == NAMES[:4]
    assert max(map(len, texts(axes[0].get_yticklabels()))) == 32
    assert not pyplot.get_fignums()


def test_trials_lie_over_one_another_with_their_mean(model):
    trials = [FRAME[:360], FRAME[360:660], FRAME[720:725]]
    axes = plot.latent(model, trials)
    *lines, mean = axes[0, 0].lines
    series = [model.transform(trial)["v1"].to_numpy() for trial in trials]
    for line, expected in zip(lines, series, strict=True):
        assert_allclose(line.get_ydata()[: len(expected)], expected)
    assert_allclose(mean.get_ydata()[5:300], (series[0][5:300] + series[1][5:]) / 2)
    assert axes[1, 0].get_xlabel() == "row of the trial"
    assert axes[0, 1].lines[1].get_xydata()[0, 0] == pytest.approx(40, rel=0.02)
    onset = pd.Index(np.arange(-50, 250) / 100, name="from onset")
    axes = plot.latent(model, [FRAME[:300].set_axis(onset), FRAME[300:600].set_axis(onset)])
    assert_array_equal(axes[0, 0].lines[0].get_xdata(), onset)


def test_the_bars_and_dots_are_the_modes(model):
    found = model.modes()
    axes = plot.modes(model, top=3)
    roots = np.exp(2j * np.pi / found.period - 1 / found.decay_time)
    assert_allclose(axes[0, 0].collections[0].get_offsets() @ [1, 1j], roots)
    times = axes[0, 1].collections[0].get_offsets()
    assert_allclose(times[1], [found.period[1], found.decay_time[1]])
    strongest = (found.amplitude[1] / model.scale_).nlargest(3)
    assert_allclose([bar.get_width() for bar in axes[2, 0].patches], strongest)
    assert_allclose(axes[2, 1].lines[0].get_xdata(), found.phase[1][strongest.index], atol=1e-12)
    assert f"{found.variance_share[1]:.1%}" in axes[2, 0].get_title("left")
    axes[0, 0].figure.draw_without_rendering()


def test_a_real_mode_has_signed_bars_and_no_phase():
    drift = lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal(900))
    rows = drift[:, None] * [3, -1] + np.random.default_rng(1).standard_normal((900, 2))
    axes = plot.modes(PredVAR(1, 1).fit(rows))
    assert [np.sign(bar.get_width()) for bar in axes[1, 0].patches] == [1, -1]
    assert not axes[1, 1].axison
    assert texts(axes[0, 1].get_xticklabels())[-1] == "no cycle"


def field_of(sizes, **coords):
    cells = WIDE[:, :24].copy()
    cells[:, 5] = np.nan
    return xr.DataArray(cells.reshape(900, *sizes.values()), coords, ["time", *sizes])


def drawn_cells(ax):
    return ax.collections[0].get_array().filled(np.nan)


def test_a_field_gets_maps():
    field = field_of({"lon": 6, "lat": 4}, lon=[170, 175, 180, -175, -170, -165], lat=[9, 6, 3, 0])
    model = PredVAR(3, 2).fit(field)
    found = model.modes()
    axes = plot.modes(model, modes=1)
    assert_allclose(drawn_cells(axes[1, 0]), found.amplitude.sel(mode=1).T)
    assert_allclose(drawn_cells(axes[1, 1]), found.phase.sel(mode=1).T, atol=1e-12)
    assert texts(axes[1, 0].get_xticklabels())[2:4] == ["180", "-175"]
    axes = plot.loadings(model)
    assert axes.shape == (3,)
    standard = model.loadings_[:, 2] / model.scale_
    assert_allclose(drawn_cells(axes[2]).T.ravel(), np.insert(standard, 5, np.nan))
    assert (axes[2].get_xlabel(), axes[2].get_ylabel()) == ("lon", "lat")
    axes[0].figure.draw_without_rendering()
    own = Figure().subplots()
    assert plot.loadings(model, components="v2", ax=own)[0] is own


def test_a_grid_of_three_dimensions_shows_its_strongest_cells():
    model = PredVAR(2, 2).fit(field_of({"depth": 2, "y": 3, "x": 4}))
    for ax in plot.loadings(model, top=5), plot.modes(model)[1, 0]:
        assert all(text.startswith("depth=") for text in texts(ax.get_yticklabels()))
    one_layer = PredVAR(2, 2).fit(field_of({"depth": 1, "y": 6, "x": 4}))
    assert drawn_cells(plot.loadings(one_layer)[0]).shape == (6, 4)


def test_misuse_is_refused_before_a_figure_opens(monitor, model):
    two = Figure().subplots(2)
    for error, message, call in [
        (ValueError, "not been fitted", lambda: plot.loadings(PredVAR())),
        (TypeError, "estimator_", lambda: plot.loadings(monitor)),
        (TypeError, "fitted monitor", lambda: plot.control_chart(model, ROWS)),
        (ValueError, "components has 2", lambda: plot.latent(model, ROWS, components=[2])),
        (ValueError, "channels has 'b'", lambda: plot.forecast(model, ROWS, 3, channels="b")),
        (ValueError, "levels must", lambda: plot.forecast(model, ROWS, 3, levels=95)),
        (ValueError, r"shape \(2, 2\)", lambda: plot.latent(model, ROWS, axes=two)),
        (TypeError, "matplotlib axes", lambda: plot.loadings(model, ax=Figure())),
        (ValueError, "list of 2 runs", lambda: plot.projection(model, [ROWS, ROWS])),
        (ValueError, "modes has 9", lambda: plot.modes(model, modes=9)),
        (ValueError, r"shape \(2, 2\)", lambda: plot.modes(model, modes=0, axes=two)),
        (ValueError, "spectra=False", lambda: plot.latent(model, ROWS[:5])),
        (ValueError, "both its sizes", lambda: plot.selection(model)),
        (ValueError, "index must", lambda: plot.control_chart(monitor, ROWS, indices=[])),
        (ValueError, "rows must", lambda: plot.contributions(monitor, ROWS, rows=900)),
        (ValueError, "none of those", lambda: plot.contributions(monitor, ROWS, rows=0)),
        (ValueError, "no static", lambda: plot.projection(PredVAR(6, 1).fit(ROWS))),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert not pyplot.get_fignums()


def test_matplotlib_is_needed_only_to_draw():
    code = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "import numpy, predvar.plot\n"
        "Y = numpy.random.default_rng(0).standard_normal((99, 3)).cumsum(axis=0)\n"
        "predvar.plot.loadings(predvar.PredVAR(1, 1).fit(Y))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install matplotlib" in done.stderr.splitlines()[-1]
