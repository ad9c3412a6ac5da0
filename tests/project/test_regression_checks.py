"""The tools that catch a slowdown fail when they should, and only then."""

import pytest

from benchmarks import baseline, compare, timer

STORED = {"wide": {"steps": 10, "held-out information": 8.0}}


@pytest.mark.parametrize(
    ("found", "complaint"),
    [
        ({"steps": 11, "held-out information": 8.01}, None),
        ({"steps": 15, "held-out information": 8.0}, "steps is WORSE"),
        ({"steps": 3, "held-out information": 8.0}, "steps is better"),
        ({"steps": 10, "held-out information": 7.8}, "information is WORSE"),
        ({"steps": 10, "held-out information": float("nan")}, "information is WORSE"),
        ({"steps": 10}, "not both measured and stored"),
    ],
)
def test_the_baseline_names_what_moved(found, complaint):
    lines = baseline.complaints({"wide": found}, STORED)
    assert [complaint in line for line in lines] == ([] if complaint is None else [True])


def failures_with(monkeypatch, outcomes):
    """Each trial of the one benchmark gives the next outcome: a ratio, or an error to raise."""
    remaining = iter(outcomes)

    def run_trial(*_):
        outcome = next(remaining)
        if isinstance(outcome, Exception):
            raise outcome
        return compare.Trial(1.0, outcome, outcome)

    monkeypatch.setattr(compare, "run_trial", run_trial)
    return compare.compare(["fit"], compare.FOLDER, compare.FOLDER)


def test_a_lasting_slowdown_fails_though_one_retrial_misses_it(monkeypatch):
    assert failures_with(monkeypatch, [1.4, 1.5, 1.0, 1.5, 1.5]) == {
        "fit": "takes 1.50 times as long"
    }


def test_a_passing_load_is_no_slowdown(monkeypatch):
    assert failures_with(monkeypatch, [2.0, 1.6, 1.0, 1.5, 0.9, 1.0]) == {}


def test_a_benchmark_that_cannot_run_fails():
    failures = compare.compare(["bench_fits.Absent.time_fit()"], compare.FOLDER, compare.FOLDER)
    assert "did not run: on this checkout" in failures["bench_fits.Absent.time_fit()"]


def test_a_tracked_name_is_set_up_and_called_with_its_parameters():
    name = "bench_fits.Selection.time_automatic('small')"
    assert name in compare.tracked()
    call = timer.prepared(name)
    assert (call.func.__self__.Y.shape, call.args) == ((2000, 50), ("small",))
