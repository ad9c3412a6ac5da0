"""What it costs to read a frame, and to screen the training data for trends and sentinels."""

import timeit
import warnings
from collections.abc import Callable
from typing import ClassVar

from predvar import PredVAR
from predvar._data.suspects import report_suspects
from predvar._frames.reading import read_rows, read_table

from .workloads import sizes, workload


def fastest(call: Callable[[], object], number: int) -> float:
    return min(timeit.repeat(call, number=number, repeat=7)) / number


class Screening:
    params: ClassVar = [sizes(["tiny", "small"], ["medium"])]
    param_names: ClassVar = ["workload"]

    def track_percent_of_a_fit(self, name: str) -> float:
        Y, _, size = workload(name)
        model = PredVAR(*size).fit(Y)
        rows = read_rows(Y, "raise")
        moments = model.mean_, model.scale_
        with warnings.catch_warnings(action="ignore"):
            screening = fastest(lambda: report_suspects(rows, *moments), 20)
            return 100 * screening / fastest(lambda: model.fit(Y), 3)


class Frames:
    params: ClassVar = [["numbers", "dates", "%Y-%m-%d %H:%M", "%d %b %Y %H:%M"]]
    param_names: ClassVar = ["index"]

    def setup(self, index: str) -> None:
        try:
            import pandas as pd
        except ImportError as error:
            raise NotImplementedError("pandas is absent") from error  # asv's way to skip
        self.frame = pd.DataFrame(workload("tiny")[0])
        hours = pd.date_range("2020", periods=len(self.frame), freq="h")
        if index != "numbers":
            self.frame.index = list(hours) if index == "dates" else hours.strftime(index)

    def time_read(self, _: str) -> None:
        read_table(self.frame, missing="raise")


if __name__ == "__main__":
    for each in Screening.params[0]:
        print(f"{each}: {Screening().track_percent_of_a_fit(each):.1f}% of a fit")
