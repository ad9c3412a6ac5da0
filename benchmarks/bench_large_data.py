"""Wide data, in memory and on Dask, and streams."""

from typing import ClassVar

from predvar import PredVAR, datasets, metrics

from .measure import CountedArray, peak_bytes
from .workloads import LARGE, drawn, large, sizes, workload


class Wide:
    """Shrinkage is chosen on held-out rows, within the fit."""

    params: ClassVar = [sizes([(300, 1000)], [(2400, 600), (1000, 50_000)]), [None, 100]]
    param_names: ClassVar = ["shape", "max_rank"]

    def setup(self, shape: tuple[int, int], max_rank: int | None) -> None:
        self.Y, self.truth = drawn(datasets.buried, *shape, 10, 3)
        self.model = PredVAR(10, 3, max_rank=max_rank)

    def time_fit(self, *_: object) -> None:
        self.model.fit(self.Y)

    def track_peak_bytes(self, *_: object) -> int:
        return peak_bytes(lambda: self.model.fit(self.Y))

    def track_distance_to_truth(self, *_: object) -> float:
        scale = self.model.fit(self.Y).scale_[:, None]
        return metrics.d_distance(self.model.loadings_ / scale, self.truth / scale)


class Large:
    """Lifelike float32 data with very many channels."""

    params: ClassVar = [sizes([(900, 3000)], [LARGE["wide"], LARGE["square"], LARGE["million"]])]
    param_names: ClassVar = ["shape"]

    def setup(self, shape: tuple[int, int]) -> None:
        self.Y = drawn(large, *shape)

    def time_fit(self, _: object) -> None:
        PredVAR(10, 3).fit(self.Y)

    def track_peak_share_of_input(self, shape: object) -> float:
        return peak_bytes(lambda: self.time_fit(shape)) / self.Y.nbytes


class LargeOnDask:
    params: ClassVar = [sizes([(900, 3000)], [LARGE["wide"], LARGE["square"]]), ["rows", "columns"]]
    param_names: ClassVar = ["shape", "chunked_by"]

    def setup(self, shape: tuple[int, int], chunked_by: str) -> None:
        import dask.array as da

        n, p = shape
        self.counted = CountedArray(drawn(large, *shape))
        chunks = (n // 20, p) if chunked_by == "rows" else (n, p // 20)
        self.lazy = da.from_array(self.counted, chunks, name=False)

    def time_fit(self, *_: object) -> None:
        PredVAR(10, 3).fit(self.lazy)

    def track_passes(self, *_: object) -> float:
        self.counted.passes = 0.0
        self.time_fit()
        return round(self.counted.passes, 1)


class Streaming:
    params: ClassVar = [sizes(["small"], ["medium"]), [1, 100, 1000]]
    param_names: ClassVar = ["workload", "chunk_rows"]

    def setup(self, name: str, chunk_rows: int) -> None:
        Y, _, self.size = workload(name)
        self.chunks = [Y[start : start + chunk_rows] for start in range(0, len(Y), chunk_rows)]

    def stream(self) -> float:
        model = PredVAR(*self.size)
        for chunk in self.chunks:
            model.partial_fit(chunk)
        return model.objective_

    def time_stream_and_solve(self, *_: object) -> None:
        self.stream()

    def track_peak_bytes(self, *_: object) -> int:
        return peak_bytes(self.stream)
