import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import problem
from records import DEVIATIONS, NAMES, hourly, station
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import glampen as gp
from glampen.sklearn import GapFiller, SmoothRegressor


@pytest.fixture(autouse=True)
def off_screen():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def test_slices_and_profiles_show_the_fit():
    y = gp.datasets.space_time_field((12, 10, 8), missing=0.3).y
    fit = gp.smooth(y)
    raw, fitted, _ = gp.plot.slices(fit, y, {1: 4})
    assert (raw.collections[0].get_array().mask == np.isnan(y[:, 4])).all()
    assert_allclose(fitted.collections[0].get_array(), fit.predict()[:, 4])
    ax = gp.plot.profile(fit, 0, {1: 2, 2: 3}, y=y)
    assert_allclose(ax.lines[1].get_ydata(), fit.predict()[:, 2, 3])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == fit.interval()[1][:, 2, 3].max()


def test_an_animation_has_a_frame_for_each_index(tmp_path):
    bases, y = problem(3)
    axes = gp.plot.animate(gp.fit(bases, y, lam=1e-3), y=y, file=tmp_path / "a.gif")
    assert len(axes) == 2
    assert plt.matplotlib.image.PIL.Image.open(tmp_path / "a.gif").n_frames == 7


def test_paths_scores_and_levels():
    table = gp.Table({"g": list("abcd") * 5}, [gp.terms.Nominal("g")])
    cv = gp.cross_validate(table, np.tile([0, 2, 0, 2], 5), n_lambdas=5)
    assert len(gp.plot.path(cv.path).lines) == 3
    assert_allclose(gp.plot.cross_validation(cv).lines[0].get_ydata(), cv.mean[::-1])
    assert [label.get_text() for label in gp.plot.levels(cv.best).get_xticklabels()] == list("acbd")


@pytest.mark.filterwarnings("ignore:of the .* features only")
@parametrize_with_checks([SmoothRegressor()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_in_a_pipeline_and_a_grid_search():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (1500, 2))
    truth = np.sin(2 * x[:, 0]) * x[:, 1]
    search = GridSearchCV(
        make_pipeline(StandardScaler(), SmoothRegressor()), {"smoothregressor__bins": [3, 30]}, cv=3
    )
    search.fit(x, truth + 0.3 * rng.standard_normal(1500))
    assert search.best_params_ == {"smoothregressor__bins": 30}
    assert np.std(search.predict(x) - truth) < 0.1


@parametrize_with_checks([GapFiller(), GapFiller(add_indicator=True)])
def test_the_gap_fillers_estimator_checks(estimator, check):
    check(estimator)


def test_the_gap_filler_in_a_pipeline_keeps_names_and_uses_dates():
    truth, holes = station(900)
    holes[:, 3] = False
    x = hourly(np.where(holes, np.nan, truth))
    target = truth[:, 0] / DEVIATIONS[0]
    pipeline = make_pipeline(GapFiller(add_indicator=True), StandardScaler(), Ridge())
    pipeline.set_output(transform="pandas").fit(x[:400], target[:400])
    assert pipeline.score(x[400:], target[400:]) > 0.98
    filled = pipeline[0].transform(x[400:])
    assert list(filled) == [*NAMES, *(f"missingindicator_{name}" for name in NAMES[:3])]
    assert_allclose(filled.iloc[:, 4:], holes[400:, :3])
    assert_allclose(filled[NAMES], gp.Filler.learn(x[:400]).fill(x[400:]))
    shuffled = x[400:].sample(frac=1, random_state=0)
    assert_allclose(pipeline[0].transform(shuffled).sort_index(), filled)
    assert_allclose(pipeline[0].transform(x[:1] * np.nan)[NAMES].iloc[0], x[:400].mean())
