"""What the command prints about a run."""

import itertools
import logging
import math
import shutil
import sys
import textwrap
import threading
import time
from typing import Any, Self

import nda
from nda.models.gtcep import PlanResult
from nda.report.answers import answers, shortage

_MOST_VALUES = 20  # of the first stage


def printable(text: object) -> str:
    """Text without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in str(text))


def _number(value: float | None) -> str:
    return "none" if value is None or not math.isfinite(value) else f"{value:.10g}"


def _percent(gap: float) -> str:
    return f"{100 * gap:.3g}%" if math.isfinite(gap) else "none"


class Console(logging.Handler):
    """Standard error: warnings, and progress as one live line on a terminal or else plain lines."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        logging.getLogger("nda.progress").setLevel(logging.INFO)
        self._live, self._started = sys.stderr.isatty(), time.monotonic()
        self._line, self._printed = "working", -math.inf
        self._done = threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)

    def emit(self, record: logging.LogRecord) -> None:
        self._write(f"{printable(record.getMessage())}\n")

    def warn(self, message: Any, *_: Any) -> None:
        """Show a warning, as `warnings.showwarning` does."""
        self._write(f"warning: {printable(message)}\n")

    def __enter__(self) -> Self:
        if self._live:
            self._ticker.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._done.set()
        if self._live:
            self._ticker.join()
            self._write("")

    def show(self, line: nda.Iteration) -> None:
        """Take in an iteration."""
        self._line = str(line)
        if not self._live and (line.iteration <= 10 or line.seconds - self._printed >= 1):
            self._printed = line.seconds
            self._write(f"{line}\n")

    def _tick(self) -> None:
        while not self._done.wait(0.2):
            seconds = time.monotonic() - self._started
            text = f"{seconds:.0f} s  {self._line}" + "  (Ctrl-C ends with the best plan)" * (
                seconds > 10
            )
            self._write(text[: shutil.get_terminal_size().columns - 1])

    def _write(self, text: str) -> None:
        print("\r\x1b[K" * self._live + text, end="", file=sys.stderr, flush=True)


def describe(result: nda.Summary) -> str:
    """A result as plain lines."""
    lines = []
    if isinstance(result, PlanResult) and result.costs:
        lines = _plan(result)
    elif isinstance(result, nda.Result) and result.decisions:
        lines = _first_stage(result)
    figures = {"status": str(result.status), "objective": _number(result.objective)}
    if isinstance(result, nda.Result) and result.estimate is not None:
        figures["objective"] += " " + describe_estimate(result.estimate)
    if isinstance(result, nda.Result) and result.sample_bound is not None:
        figures["sample bound"] = f"{_number(result.sample_bound)} (an estimate, not a proof)"
    figures |= {
        "lower bound": _number(result.lower_bound),
        "upper bound": _number(result.upper_bound),
        "gap": _percent(result.gap),
        "iterations": str(result.iterations),
        "seconds": f"{result.seconds:.1f}",
    }
    if isinstance(result, PlanResult) and result.evaluated:
        figures["note"] = "the bounds are on this plan's cost; other plans were not considered"
    if result.message:
        figures["message"] = result.message
    return printable("\n".join([*lines, *(f"{name:<13}{text}" for name, text in figures.items())]))


def describe_estimate(estimate: nda.Estimate) -> str:
    """The label that follows an estimated value."""
    interval = f"95% interval {estimate.low:.8g} to {estimate.high:.8g}"
    return f"(statistical estimate; {interval}, from {estimate.paths:,} paths)"


def _plan(result: PlanResult) -> list[str]:
    lines = [f"Plan for {result.case.name}"]
    for year in result.case.years:
        rows = [row for row in result.plan if row["year"] == year]
        lines += [] if rows else [f"  year {year}: nothing new"]
        for branch, own in itertools.groupby(rows, lambda row: row.get("branch")):
            built = ", ".join(
                "close " * (row["new_units"] < 0) + f"{abs(row['new_units']):.4g} x {row['asset']}"
                for row in own
            )
            lines.append(f"  year {year}{f' ({branch})' if branch else ''}: {built}")
    costs = [f"  {name:<12}{cost:>12,.2f}" for name, cost in result.costs.items()]
    told = answers(result)
    del told["What is built"]
    told.pop("What is closed", None)
    if shortage(result):
        told["Unserved energy"] = f"WARNING. {told['Unserved energy']}"
    said = [
        textwrap.fill(f"{topic}: {words}", 100, subsequent_indent="  ")
        for topic, words in told.items()
    ]
    return [*lines, "", "Cost in million USD, discounted", *costs, "", *said, ""]


def _first_stage(result: nda.Result) -> list[str]:
    names = next(iter(result.decisions.values())).column_names or itertools.count()
    values = [f"  {n} = {v:.8g}" for n, v in zip(names, result.first_stage) if abs(v) > 1e-9]
    if (more := len(values) - _MOST_VALUES) > 0:
        values[_MOST_VALUES:] = [f"  and {more} more; --out writes them all"]
    return ["First stage, where it is not 0", *values, ""]
