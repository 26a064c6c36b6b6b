"""The options of `jaxrates check`, the order of its stages, and its verdict."""

import os
import sys
import warnings
from typing import Annotated

import jax
from typer import Option

import jaxrates
from jaxrates.cli import terminal
from jaxrates.cli.check import cases
from jaxrates.cli.check.cases import Case
from jaxrates.cli.check.jobs import Clock
from jaxrates.cli.check.run import Run
from jaxrates.cli.check.targets import Target, has_float64
from jaxrates.cli.terminal import CommandError, UsageError
from jaxrates.cli.wording import counted
from jaxrates.core.devices import Device, default_device, hardware_of

_MOST_MINUTES = 24 * 60


def check(
    engine: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Only this engine, such as Quadrature. It may be repeated."),
    ] = None,
    minutes: Annotated[
        float, Option(metavar="N", help="Stop after so long, and say what was left out.")
    ] = 9,
) -> None:
    """Check every engine on the default device against the CPU, and time it."""
    if not 0 < minutes <= _MOST_MINUTES:
        raise UsageError(f"--minutes must be above 0 and at most {_MOST_MINUTES}, not {minutes:g}.")
    main, further = _chosen(engine)
    clock = Clock(60 * minutes)
    device, cpu = _devices()
    is_accelerator = hardware_of(device).is_accelerator
    precisions = ["float64", "float32"] if has_float64(device) else ["float32"]
    _introduce(device, precisions)

    run = Run(Target(cpu, "float64"), clock)
    targets = [Target(device, each, poses=not is_accelerator) for each in precisions]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jaxrates is running in float32")
        # What matters most comes first, in case time runs out.
        run.compare("Largest relative differences from the CPU's float64", main, targets)
        run.time(main, Target(device, precisions[0]))
        if is_accelerator and precisions[1:]:  # many GPUs are far slower in float64
            run.time(main, Target(device, "float32"))
        if further:
            run.compare("The same differences, for the engines' other methods", further, targets)
    _conclude(run, main)


def _chosen(names: list[str] | None) -> tuple[list[Case], list[Case]]:
    """The main and the further cases of the engines that are named, or else of all."""
    known = {case.engine.__name__.lower(): case.engine for case in cases.MAIN}
    wanted = set() if names else set(known.values())
    for name in names or ():
        if (spelled := name.lower().replace("-", "")) not in known:
            listed = ", ".join(each.__name__ for each in known.values())
            raise UsageError(f"--engine must be one of {listed}, not {name!r}.")
        wanted.add(known[spelled])
    return (
        [case for case in cases.MAIN if case.engine in wanted],
        [case for case in cases.FURTHER if case.engine in wanted],
    )


def _devices() -> tuple[Device, Device]:
    """The default device, and the CPU that it is compared with."""
    try:
        device = default_device()
    except (RuntimeError, AssertionError) as error:  # JAX asserts, if it finds no platform at all
        reason = " ".join(str(error).split()) or "It found none of those in JAX_PLATFORMS."
        raise CommandError(f"JAX cannot start its default device. {reason}") from None
    try:
        return device, jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise CommandError(
            "The check needs the CPU too. Unset JAX_PLATFORMS, or end its list with ',cpu'."
        ) from None


def _introduce(device: Device, precisions: list[str]) -> None:
    hardware = hardware_of(device)
    memory = f", with {hardware.memory / 1e9:.1f} GB for JAX" if hardware.memory else ""
    terminal.line(f"jaxrates {jaxrates.__version__}, JAX {jax.__version__}")
    terminal.line(f"Default device: {device} ({device.device_kind}){memory}")
    if not hardware.is_accelerator:
        terminal.line()
        terminal.paragraph(
            "The default device is the CPU itself, so this says nothing of any GPU. The CPU runs "
            "the code that an accelerator would, in both precisions, and that is compared with its "
            "own code in float64. Throughput is that of its own code."
        )
    if "float64" not in precisions:
        terminal.line()
        terminal.paragraph("This device has no float64, so only its float32 is checked.")


def _conclude(run: Run, main: list[Case]) -> None:
    """List all that failed or was left out, and exit with 1 unless every engine passed."""
    terminal.line()
    for fault in run.faults:
        terminal.paragraph(fault)
    if run.unchecked:
        terminal.paragraph(f"Not checked in time: {'; '.join(c.name for c in run.unchecked)}.")
    if run.untimed:
        terminal.paragraph(f"Throughput not measured in full: {', '.join(run.untimed)}.")
    if run.unchecked or run.untimed:
        terminal.paragraph("Allow more --minutes, or run it again: compiled programs are cached.")

    missed = sum(case in run.unchecked for case in main)
    failure = None
    if run.faults:
        failure = f"The check found {counted(len(run.faults), 'fault')}."
    elif missed:
        failure = f"The check is incomplete: time ran out with {counted(missed, 'engine')} to go."
    else:
        terminal.line(f"Passed: {counted(len(main), 'engine')}, in {run.clock.elapsed():.0f} s.")
    if run.clock.has_abandoned:  # Python's usual exit could crash while XLA is still at work
        if failure:
            terminal.complain("error", failure)
        sys.stdout.flush()
        os._exit(CommandError.exit_code if failure else 0)
    if failure:
        raise CommandError(failure)
