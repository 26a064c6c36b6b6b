"""The stages of the check. Each prints a row as soon as it has one."""

from collections.abc import Sequence
from functools import partial

from jaxrates.cli import terminal
from jaxrates.cli.check import agreement, throughput
from jaxrates.cli.check.agreement import Figures, difference
from jaxrates.cli.check.cases import Case
from jaxrates.cli.check.jobs import Clock, OutOfTimeError
from jaxrates.cli.check.targets import Target

_CASE_WIDTH, _ENGINE_WIDTH = 30, 17  # in characters
_LONGEST_REASON = 300  # likewise. XLA's messages can hold a whole program


class Run:
    """One run of the check.

    Attributes:
        faults: a sentence for each mismatch or failure.
        unchecked, untimed: the cases and the rows of throughput that time did not allow.
    """

    def __init__(self, cpu: Target, clock: Clock) -> None:
        self.cpu, self.clock = cpu, clock
        self.faults: list[str] = []
        self.unchecked: list[Case] = []
        self.untimed: list[str] = []
        self._references: dict[Case, Figures] = {}

    def compare(self, title: str, cases: Sequence[Case], targets: Sequence[Target]) -> None:
        """Print how far each case's prices and gradients on each target are from the CPU's."""
        terminal.heading(title)
        terminal.line(" " * _CASE_WIDTH + "".join(f"{each.precision:>20}" for each in targets))
        terminal.line(" " * _CASE_WIDTH + f"{'price':>10}{'gradient':>10}" * len(targets))
        for case in cases:
            faults = len(self.faults)
            try:
                cells = self._compared(case, targets)
            except OutOfTimeError:
                self.unchecked.append(case)
                terminal.line(f"{case.name:{_CASE_WIDTH}}{'no time':>10}")
                continue
            verdict = "ok" if len(self.faults) == faults else "FAILED"
            row = "".join(f"{cell:>10}" for cell in cells)
            terminal.line(f"{case.name:{_CASE_WIDTH}}{row}  {verdict}")

    def _compared(self, case: Case, targets: Sequence[Target]) -> list[str]:
        jobs = (partial(agreement.figures, case, each) for each in (self.cpu, *targets))
        on_the_cpu, *on_targets = self.clock.run(*jobs)
        if error := on_the_cpu.exception():
            self._failed(f"{case.name}, on the CPU", error)
            return ["error"] * 2 * len(targets)
        reference = self._references[case] = on_the_cpu.result()
        cells = []
        for target, outcome in zip(targets, on_targets, strict=True):
            where = f"{case.name}, in {target.precision}"
            if error := outcome.exception():
                self._failed(where, error)
                cells += ["error"] * 2
                continue
            gaps, limits = map(difference, outcome.result(), reference), _limits(case, target)
            for what, gap, limit in zip(Figures._fields, gaps, limits, strict=True):
                self._is_within(f"{where}: a {what}", gap, limit)
                cells.append(f"{gap:.0e}" if gap else "0")
        return cells

    def time(self, cases: Sequence[Case], target: Target) -> None:
        """Print each case's prices a second, for each size of batch that is not too slow."""
        terminal.heading(f"Prices a second in {target.precision}, by the size of the batch")
        terminal.line(" " * _ENGINE_WIDTH + "".join(f"{size:>12,}" for size in throughput.SIZES))
        for case in cases:
            row = "".join(f"{cell:>12}" for cell in self._timed(case, target))
            terminal.line(f"{case.engine.__name__:{_ENGINE_WIDTH}}{row}")

    def _timed(self, case: Case, target: Target) -> list[str]:
        if case not in self._references and case not in self.unchecked:
            return ["error"]  # which is among the faults already
        cells, seconds = list[str](), list[float]()
        for size in throughput.SIZES:
            if throughput.is_next_too_slow(seconds):
                return [*cells, "too slow"]
            where = f"{case.name}, in {target.precision} and a batch of {size:,}"
            try:
                (outcome,) = self.clock.run(partial(self._timing, case, target, size))
            except OutOfTimeError:
                self.untimed.append(f"{case.engine.__name__} in {target.precision}")
                return [*cells, "no time"]
            if error := outcome.exception():
                if size > 1 and throughput.is_out_of_memory(error):
                    return [*cells, "no memory"]
                self._failed(where, error)
                return [*cells, "error"]
            timing, limit = outcome.result(), _limits(case, target)[0]
            if not self._is_within(f"{where}: a price", timing.difference, limit):
                return [*cells, "FAILED"]
            seconds.append(timing.seconds)
            cells.append(_two_digits(size / timing.seconds))
        return cells

    def _timing(self, case: Case, target: Target, size: int) -> throughput.Timing:
        return throughput.timed(case, target, size, self._references[case].price)

    def _is_within(self, what: str, gap: float, limit: float) -> bool:
        """Whether a difference is within its limit. If not, that is recorded as a fault."""
        if not (is_within := gap <= limit):
            self.faults.append(f"{what} differs by {gap:.1e}, and the limit is {limit:.0e}.")
        return is_within

    def _failed(self, where: str, error: BaseException) -> None:
        reason = " ".join(str(error).split())[:_LONGEST_REASON]
        self.faults.append(terminal.printable(f"{where}: {type(error).__name__}: {reason}"))


def _limits(case: Case, target: Target) -> tuple[float, float]:
    return getattr(case.tolerance, target.precision)


def _two_digits(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.10g}"
