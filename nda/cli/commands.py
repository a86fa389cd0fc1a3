"""What each command does. Each returns the exit status."""

import contextlib
import dataclasses
import functools
import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import nda
from nda._support.text import make_folder, write_text
from nda.cli import models
from nda.cli.display import Console, describe, describe_estimate, printable
from nda.cli.history import read_history
from nda.errors import check_number, import_extra, warn
from nda.io.tables import csv_text
from nda.models import gtcep
from nda.models.gtcep.inputs.loading import is_case
from nda.report.files import RESULT_FILE, check_folder, summary, write_results
from nda.report.study import render_study


def solve(args: Namespace, console: Console) -> int:
    """`nda solve`."""
    names = "method", "cuts", "max_iterations", "seed", "precision", "checkpoint"
    options: dict[str, Any] = {name: getattr(args, name) for name in names}
    options["callback"] = console.show
    if _names_a_case(args.input):
        case = gtcep.load_case(args.input)
        _refuse_sampling_flags(args, "a planning case")
        options |= {"structure": args.structure or "shared", "hourly": args.hourly}
        return _run(args, console, functools.partial(gtcep.solve, case, **options))
    for flag, is_given in (
        ("--structure", args.structure is not None),
        ("--hourly", args.hourly),
        (f"--method {args.method}", args.method in ("priced", "master")),
    ):
        if is_given:
            raise nda.InputError(
                f"{flag} applies to planning cases, and {args.input} is a problem file"
            )
    if method := models.method_for(Path(args.input), args.out):
        _refuse_sampling_flags(args, "a whole model")
        return _run(args, console, functools.partial(method, **options))
    if args.replications is not None:
        check_number("--replications", args.replications, 2, whole=True)
        if args.method not in ("auto", "nested"):
            raise nda.InputError(f"--replications does not apply to the method {args.method!r}")
    problem = nda.read(args.input)
    return _run(args, console, functools.partial(nda.solve, problem, prove=args.prove, **options))


def _names_a_case(name: str) -> bool:
    return not models.is_network(Path(name)) and (is_case(name) or not Path(name).exists())


def _refuse_sampling_flags(args: Namespace, what: str) -> None:
    if args.prove or args.replications is not None:
        flag = "--prove" if args.prove else "--replications"
        raise nda.InputError(f"{flag} applies to sampled runs; both bounds of {what} are proven")


def simulate(args: Namespace, console: Console) -> int:
    """`nda simulate`."""
    source, out = Path(args.input), args.out and Path(args.out)
    result = nda.load_result(
        source / RESULT_FILE if source.is_dir() else source, solver=args.solver
    )
    if out and not out.name.lower().endswith((".csv", ".csv.gz")):
        out /= "simulation.csv"
    if out:
        make_folder(out.parent)
        if any(
            out.resolve() == Path(path).resolve() for path in (args.history, args.problem) if path
        ):
            raise nda.InputError(f"--out {out} would replace the input; name another file")
    options = {name: getattr(args, name) for name in ("seed", "workers", "duals")}
    if args.history is not None:
        found = _replay(result, args)
    elif args.carry or args.foresight:
        raise nda.InputError("--carry and --foresight apply to --history only")
    else:
        found = result.simulate(
            args.paths, problem=args.problem and nda.read(args.problem), **options
        )
    table = found.table(args.only)
    text = csv_text(list(table), (dict(zip(table, row)) for row in zip(*table.values())))
    write_text(out, text) if out else sys.stdout.write(text)
    print(
        f"Mean objective: {found.estimate.mean:.10g} {describe_estimate(found.estimate)}",
        file=sys.stderr,
    )
    return 0


def _replay(result: nda.Result, args: Namespace) -> nda.Simulation:
    if args.problem or (series := result.problem.series) is None:
        raise nda.InputError(
            "--history needs the result of a problem from a fitted process, and no --problem"
        )
    steps = None if result.problem.is_cyclic else len(series["steps"])
    found = result.replay(
        read_history(Path(args.history), series["names"], steps, series.get("calendar", [])),
        duals=args.duals,
        carry=args.carry,
        foresight=args.foresight,
    )
    print(f"Steps outside the trained range: {found.outside}", file=sys.stderr)
    if found.foresight is not None:
        print(f"Mean with perfect foresight: {found.foresight.mean():.10g}", file=sys.stderr)
    return found


def study(args: Namespace, console: Console) -> int:
    """`nda study`."""
    case, out = gtcep.load_case(args.input), Path(args.out)
    make_folder(out)
    page, store = out / "study.html", out / "runs.json"
    if page.exists() and not store.exists():
        raise nda.InputError(
            f"{page}: nda did not write this file; move it, or name another folder"
        )
    options = {name: getattr(args, name) for name in ("gap", "time_limit", "solver", "workers")}
    runs = gtcep.study(case, store=store, **options)
    write_text(page, render_study(runs))
    print(printable(str(runs)))
    print(f"Wrote {page}", file=sys.stderr)
    return 1 if runs.disagreements() else 0


def evaluate(args: Namespace, console: Console) -> int:
    """`nda evaluate`."""
    options = {"structure": args.structure or "shared", "scenarios": args.scenarios}
    method = functools.partial(gtcep.evaluate, args.input, args.plan, hourly=args.hourly, **options)
    return _run(args, console, method, needs_value=True)


def _run(
    args: Namespace, console: Console, method: Callable[..., Any], needs_value: bool = False
) -> int:
    if args.gap is not None and args.gap >= 1:
        warn(f"--gap {args.gap:g} is {100 * args.gap:g}%; for {args.gap:g}%, add the sign")
    if args.out is not None:
        inputs = [
            Path(path)
            for name in ("input", "plan", "checkpoint")
            if (path := getattr(args, name, None))
        ]
        check_folder(Path(args.out), inputs, for_a_case=_names_a_case(args.input))
    options = {name: getattr(args, name) for name in ("solver", "gap", "time_limit", "workers")}
    try:
        with _cluster(args.scheduler) as executor, console:
            result, more = _with_replications(
                args, method(**options, **executor), options | executor
            )
    except nda.SolverError as error:
        if error.stage is not None and args.out is not None:
            nda.write_mps(error.stage, path := Path(args.out, "failed-subproblem.mps"))
            print(f"The subproblem is in {path}", file=sys.stderr)
        if error.result is not None:
            print(describe(error.result), file=sys.stderr)
            if args.out is not None and error.result.objective is not None:
                write_results(error.result, args.out)
                print(f"The best plan so far is in {args.out}", file=sys.stderr)
        raise
    print(json.dumps(summary(result) | more) if args.json else describe(result), flush=True)
    if args.out is not None:
        try:
            names = ", ".join(path.name for path in write_results(result, args.out))
            print(f"Wrote {names} to {args.out}", file=sys.stderr)
        except nda.InputError as error:
            if result.objective is not None:
                raise nda.NdaError(str(error)) from None
            print(error, file=sys.stderr)
    if result.status == "interrupted":
        return 130
    return int(needs_value and result.objective is None and result.status != "infeasible")


def _with_replications(
    args: Namespace, result: Any, options: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """The result with what `--replications` adds to its message, and to its summary."""
    count = getattr(args, "replications", None)
    is_sample = getattr(result, "sample_bound", None) is not None
    if not (count and is_sample) or result.objective is None or result.status == "interrupted":
        return result, {}
    gap = nda.optimality_gap(result, replications=count, seed=args.seed, **options)
    low, high = gap.optimum
    said = f"by replications, the optimum is estimated to lie between {low:.8g} and {high:.8g}"
    status = gap.status if gap.status == "interrupted" else result.status
    result = dataclasses.replace(result, status=status, message=f"{result.message}; {said}")
    return result, {"optimum_interval": gap.optimum} if math.isfinite(gap.high) else {}


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[dict[str, Any]]:
    if address is None:
        yield {}
        return
    distributed = import_extra("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise nda.InputError(f"--scheduler: cannot reach {address} ({error})") from None
    with client:
        yield {"executor": client}


def cases(args: Namespace, console: Console) -> int:
    """`nda cases`."""
    for name in gtcep.bundled_cases():
        print(f"{name:<14}{_size(gtcep.load_case(name))}")
    return 0


def _size(case: gtcep.Case) -> str:
    counts = {
        "buses": len(case.buses),
        "years": len(case.years),
        "scenarios": len(case.scenarios),
        "days": len(case.days),
        "periods a day": max(len(profile.hours) for profile in case.profiles.values()),
        "candidate units": sum(asset.max_new for asset in case.assets),
    }
    return ", ".join(f"{name}: {count}" for name, count in counts.items())


def init(args: Namespace, console: Console) -> int:
    """`nda init`."""
    if assumed := gtcep.init_case(args.folder, matpower=args.matpower):
        print("Assumed, since the file does not say:", *(f"- {line}" for line in assumed), sep="\n")
    print(f"Wrote a case to {args.folder}; README.txt there explains the units.")
    print(f"Edit it, then run: nda check {args.folder}")
    return 0


def check(args: Namespace, console: Console) -> int:
    """`nda check`."""
    faults = gtcep.check_case(args.input)
    for fault in faults:
        print(printable(f"{'warning' if fault.warning else 'error'}: {fault}"))
    errors = sum(not fault.warning for fault in faults)
    print(printable(f"{args.input}: errors: {errors}, warnings: {len(faults) - errors}"))
    return 2 if errors else 0


def days(args: Namespace, console: Console) -> int:
    """`nda days`."""
    sums = {name: file for name in ("load", "wind", "solar") if (file := getattr(args, name))}
    if not sums and not args.files:
        raise nda.InputError("name the hourly data: --load FILE, or a FILE with a column 'load'")
    if not Path(args.folder, "case.toml").is_file():
        raise nda.InputError(f"{args.folder}: this is no case folder; `nda init` makes one")
    before = gtcep.load_case(args.folder)

    def by_series(option: str) -> dict[str, Any]:
        given = {
            name: getattr(args, f"{name}_{option}", None) for name in ("load", "wind", "solar")
        }
        return {name: value for name, value in given.items() if value is not None}

    names = "days", "scenarios", "timezone", "date_order", "align_years", "keep_spikes"
    found = gtcep.representative_days(
        args.files,
        sums=sums,
        columns=by_series("columns"),
        capacities=dict(args.capacity) | by_series("capacity"),
        loads=set(before.load_profiles.values()),
        **{name: getattr(args, name) for name in names},
    )
    copies, after = found.save(args.folder, args.keep), found.applied_to(before, args.keep)
    year, other = before.years[0], "peak" if after.demand == before.demand else "energy"
    lines = [
        *found.notes,
        f"demand in year {year}: its peak was {before.peak_mw(year):,.0f} MW and is now "
        f"{after.peak_mw(year):,.0f} MW; its energy was {before.demand[year]:,.0f} GWh and is now "
        f"{after.demand[year]:,.0f} GWh. --keep {other} keeps the {other} instead",
        "days per year: " + ", ".join(f"{day} {n:.1f}" for day, n in found.days.items()),
        "scenarios: " + ", ".join(f"{name} {p:.3f}" for name, p in found.scenarios.items()),
        "error of the duration curves, as a share of the peak:",
        *(
            f"  {n}: {rms:.1%} root mean square, {most:.1%} at most"
            for n, (rms, most) in found.errors.items()
        ),
        f"Wrote the days to {args.folder}; the old tables are " + ", ".join(p.name for p in copies),
    ]
    print(printable("\n".join(lines)))
    return 0
