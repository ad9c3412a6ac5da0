"""Compare the tracked benchmarks on two installed builds; `.ci/bench` makes those and calls this.

python benchmarks/compare.py BASE_FOLDER HEAD_FOLDER

asv times one build after the other, and a shared machine drifts by more than a slowdown in between.
Here each build has a process, and the two take short turns, so that both meet the same load.
They begin each pair of turns on the same core, because one can be 1.6 times as slow as another.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import NamedTuple

FOLDER = Path(__file__).parent

SLOWER = 1.22  # halfway, as a ratio, between no change and the 1.5 that must be caught
SUSPECT = 1.1  # a first ratio above this is measured again, in new processes
N_RETRIALS = 5  # their median decides, so two may be spoilt
FEWEST_TURNS = 6  # of each build, in one trial
TRIAL_SECONDS = 1.0


class DidNotRunError(Exception):
    """A benchmark raised an error, or its process died."""


class NotInBaseError(Exception):
    """A benchmark says that the older build has nothing for it to time."""


class Trial(NamedTuple):
    base_seconds: float
    head_seconds: float
    ratio: float  # the median over the turns, each of which compares neighbours in time


def tracked() -> list[str]:
    lines = (FOLDER / "tracked.txt").read_text().splitlines()
    return [line for line in lines if line and not line.startswith("#")]


class Timer:
    """A process that runs `timer.py` on one build."""

    def __init__(self, build: Path, suite: Path, *, is_base: bool) -> None:
        self.is_base = is_base
        environment = os.environ | {
            "PYTHONPATH": str(build.resolve()),
            "OPENBLAS_THREAD_TIMEOUT": "4",  # or its idle threads spin through the other's turn
        }
        self.process = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.timer"],
            cwd=suite,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def seconds(self, name: str, core: int = 0) -> float:
        """Return the best time of one turn."""
        side = "the base" if self.is_base else "this checkout"
        try:
            print(json.dumps({"name": name, "core": core}), file=self.process.stdin, flush=True)
            answer = json.loads(self.process.stdout.readline())
        except (OSError, ValueError):
            raise DidNotRunError(f"the process of {side} died") from None
        if "seconds" in answer:
            return answer["seconds"]
        if answer["skipped"] and self.is_base:
            raise NotInBaseError(answer["error"])
        raise DidNotRunError(f"on {side}, {answer['error']}")

    def close(self) -> None:
        self.process.kill()
        self.process.wait()


@contextmanager
def timers(base: Path, head: Path) -> Iterator[tuple[Timer, Timer]]:
    """Both builds run a copy of today's benchmarks, away from the checkout's own `predvar/`."""
    with tempfile.TemporaryDirectory() as scratch:
        suite = Path(scratch)
        shutil.copytree(FOLDER, suite / "benchmarks")
        base_timer = Timer(base, suite, is_base=True)
        head_timer = Timer(head, suite, is_base=False)
        try:
            yield base_timer, head_timer
        finally:
            base_timer.close()
            head_timer.close()


def run_trial(name: str, base: Timer, head: Timer) -> Trial:
    head.seconds(name)  # the first turn sets up and warms up
    base.seconds(name)
    times: dict[Timer, list[float]] = {base: [], head: []}
    order = [base, head]
    end = time.perf_counter() + TRIAL_SECONDS
    while len(times[head]) < FEWEST_TURNS or time.perf_counter() < end:
        core = len(times[head]) // 2  # so that each core sees both orders
        for timer in order:
            times[timer].append(timer.seconds(name, core))
        order.reverse()
    ratios = [new / old for old, new in zip(times[base], times[head], strict=True)]
    return Trial(min(times[base]), min(times[head]), median(ratios))


def compare(names: list[str], base: Path, head: Path) -> dict[str, str]:
    """Print each benchmark's times, and return what is wrong with those that fail."""
    failures: dict[str, str] = {}
    retrials: dict[str, list[float]] = {}
    print(f"{'base, ms':>10} {'head, ms':>10} {'ratio':>6}")
    with timers(base, head) as pair:
        for name in names:
            try:
                trial = run_trial(name, *pair)
            except NotInBaseError as reason:
                print(f"{'not compared':>28}  {name}: {reason}")
                continue
            except DidNotRunError as reason:
                failures[name] = f"did not run: {reason}"
                continue
            times = f"{1e3 * trial.base_seconds:10.3f} {1e3 * trial.head_seconds:10.3f}"
            print(f"{times} {trial.ratio:6.2f}  {name}", flush=True)
            # NumPy's own time shows the noise, and no commit of ours can change it.
            if trial.ratio > SUSPECT and ".time_numpy(" not in name:
                retrials[name] = []

    # A process can be slow for all its life, by the luck of where its memory lies.
    for _ in range(N_RETRIALS):
        undecided = [name for name, ratios in retrials.items() if not is_decided(ratios)]
        if not undecided:
            break
        with timers(base, head) as pair:
            for name in undecided:
                retrials[name].append(run_trial(name, *pair).ratio)
    for name, ratios in retrials.items():
        print(f"Timed again: {', '.join(f'{ratio:.2f}' for ratio in ratios)}  {name}")
        if median(ratios) > SLOWER:
            failures[name] = f"takes {median(ratios):.2f} times as long"
    return failures


def is_decided(ratios: list[float]) -> bool:
    """Whether most of all the retrials already lie on one side of the limit."""
    n_slower = sum(ratio > SLOWER for ratio in ratios)
    return max(n_slower, len(ratios) - n_slower) > N_RETRIALS / 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("builds", nargs="*", type=Path, help="the base's folder, then the head's")
    parser.add_argument("--pattern", action="store_true", help="print the names for asv's --bench")
    options = parser.parse_args()
    if options.pattern:
        print("|".join(map(re.escape, tracked())))
        return
    if len(options.builds) != 2:
        parser.error("give two folders, each with an installed predvar")
    failures = compare(tracked(), *options.builds)
    for name, reason in failures.items():
        print(f"FAILED {name} {reason}")
    if failures:
        sys.exit(1)
    print("Nothing is slower.")


if __name__ == "__main__":
    main()
