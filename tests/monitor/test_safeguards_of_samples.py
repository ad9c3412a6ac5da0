"""What the monitor's constants on the number of rows, cells and tests protect."""

from numpy.testing import assert_allclose

from predvar import Monitor, PredVAR, datasets
from predvar._monitor import corrections, live


def test_long_data_gets_next_to_no_gap_correction():
    """_SAMPLE_CELLS: a small sample would put its own noise into the correction."""
    for seed in range(3):
        Y = datasets.planted(1000, 12, 3, 1, seed=seed).data
        chart = Monitor(PredVAR(3, 1, missing="fill")).fit(Y)._fitted().chart
        assert_allclose(chart.gap_correction.factors, 1, atol=0.05)


def test_gaps_are_measured_even_if_one_row_has_more_cells_than_the_sample(monkeypatch):
    """_MIN_SAMPLE_ROWS: the sample is made small here, so that few channels exceed it."""
    monkeypatch.setattr(corrections, "_SAMPLE_CELLS", 10)
    Y = datasets.planted(200, 12, 1, 1, seed=0).data
    scorer = Monitor(PredVAR(1, 1, missing="fill")).fit(Y)._fitted().scorer
    assert corrections.score_with_masked_cells(scorer, Y).n_rows.min() >= 10


def test_a_lasting_fault_is_seldom_tested_for_rounding(monkeypatch):
    """_RETEST_FACTOR: the test is slow, and would otherwise run at every row of the fault."""
    tests = []
    monkeypatch.setattr(live, "warn_if_rounded", lambda _, rows: tests.append(rows))
    Y = datasets.planted(800, 8, 3, 1, seed=0).data
    checker = Monitor(PredVAR(3, 1)).fit(Y[:500]).live()
    Y[500:, 0] += 20 * Y[:, 0].std()
    assert sum(checker.check(row).alarm for row in Y[500:]) > 250
    assert 2 <= len(tests) <= 6
