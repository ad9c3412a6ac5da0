"""What a fitted model costs to use."""

from typing import ClassVar

from predvar import Monitor, PredVAR

from .workloads import sizes, workload


class Uses:
    params: ClassVar = [sizes(["small"], ["medium"])]
    param_names: ClassVar = ["workload"]

    def setup(self, name: str) -> None:
        self.Y, _, size = workload(name)
        self.monitor = Monitor(PredVAR(*size)).fit(self.Y)
        self.model = self.monitor.estimator_
        self.live = self.monitor.live()
        self.row = self.Y[-1]
        for row in self.Y[:10]:
            self.live.check(row)

    def time_transform(self, _: str) -> None:
        self.model.transform(self.Y)

    def time_predict(self, _: str) -> None:
        self.model.predict(self.Y)

    def time_score(self, _: str) -> None:
        self.model.score(self.Y)

    def time_log_likelihood(self, _: str) -> None:
        self.model.log_likelihood(self.Y)

    def time_forecast(self, _: str) -> None:
        self.model.forecast(self.Y, 50)

    def time_monitor_batch(self, _: str) -> None:
        self.monitor.check(self.Y)

    def time_monitor_one_row(self, _: str) -> None:
        self.live.check(self.row)
