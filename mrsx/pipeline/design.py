"""The job of `mrsx design`: compare the schemes, write the table and the plots, and say what was found."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mrsx.basis.simulate import seconds
from mrsx.design.search import design_experiment, score_design
from mrsx.design.verify import verify_design
from mrsx.errors import input_error
from mrsx.formats.filenames import written
from mrsx.report import plots
from mrsx.study.tables import csv_text
from mrsx.text import as_number

_T2 = {"prior": "known to 40% (a prior on 1/T2)", "known": "known exactly", "free": "unknown, and fitted"}


def _row(scheme: str, design: xr.Dataset, assumed: Mapping[str, Any]) -> dict[str, Any]:
    used = design["scans"][design["scans"] > 0]
    return {
        "scheme": scheme,
        "crb_percent": float(design["crb_percent"]),
        "echo_times": " ".join(f"{time:g}" for time in used["echo_time"].values),
        "scans": " ".join(map(str, used.values)),
        "target": " ".join(assumed["target"]),
        "t2": assumed["t2"],
        "optimality_gap": float(design["optimality_gap"]) if scheme == "generalized" else np.nan,
        "reason": design["reason"].item(),
    }


def _described(row: Mapping[str, Any]) -> str:
    times, scans = [1e3 * float(time) for time in row["echo_times"].split()], row["scans"].split()
    schedule = ", ".join(f"{count} at {time:g} ms" for count, time in zip(scans, times, strict=True))
    if row["scheme"] == "conventional" and len(times) > 3:
        schedule = f"{len(times)} echo times from {times[0]:g} to {times[-1]:g} ms, in steps of {times[1] - times[0]:g}"
    return f"  {row['scheme']:<13}{row['crb_percent']:>7.2f}%   {row['reason'] or schedule}"


def _account(result: xr.Dataset, rows: list[dict[str, Any]], assumed: Mapping[str, Any]) -> Iterator[str]:
    best = result.sel(scheme="generalized")
    yield (
        f"Cramér-Rao bound of {', '.join(assumed['target'])} with {int(best['scans'].sum())} scans, "
        "for the best design of each scheme:"
    )
    yield from map(_described, rows)
    if np.isfinite(best["crb_percent"]):
        yield f"\nRecommended (no design on this grid is more than {float(result['optimality_gap']):.2%} better):"
        yield from (
            f"  TE {1e3 * time:5g} ms  {scans:4d} scans" for time, scans in best["scans"].to_series().items() if scans
        )
    signals = result[["concentration", "t2"]].dropna("metabolite").to_dataframe()
    yield (
        f"\nAssumed: PRESS with ideal pulses and TE1 {1e3 * assumed['te1']:g} ms at {assumed['frequency']:g} MHz; "
        f"{assumed['sampling']}-echo sampling;"
    )
    yield (
        f"  linewidth {assumed['linewidth']:g} ppm; SNR {assumed['snr']:g} in one scan; T2 {_T2[assumed['t2']]}; "
        "the fit's priors and a baseline."
    )
    for t2, group in signals.groupby("t2"):
        yield (
            f"  T2 {1e3 * t2:.0f} ms; mM: "
            f"{', '.join(f'{name} {value:.3g}' for name, value in group['concentration'].items())}"
        )


def run_design(
    target: Mapping[str, float],
    output: str,
    longest: float,
    step: float,
    *,
    scans: int,
    overwrite: bool,
    score: Mapping[str, float] | None = None,
    verify: int | None = None,
    **assumptions: Any,
) -> str:
    table, picture = (Path(output).expanduser() / name for name in ("design.csv", "design.png"))
    if not overwrite and (table.exists() or picture.exists()):
        raise input_error(output, "it holds a design already.", "Give another folder, or --overwrite.")
    shortest, longest = seconds("--shortest-te and --longest-te", [assumptions["shortest_echo_time"], longest])
    if longest < shortest:
        raise input_error("--longest-te", "it is below the shortest echo time.", "Give both in seconds.")
    result = design_experiment(target, scans=scans, echo_times=np.arange(shortest, longest + 1e-9, step), **assumptions)
    assumed = json.loads(result.attrs["design"])
    rows = [_row(scheme, result.sel(scheme=scheme), assumed) for scheme in result["scheme"].values]
    if score:
        schedule: Any = {as_number(time): int(count) if count.is_integer() else count for time, count in score.items()}
        rows.append(_row("own", score_design(schedule, target, **assumptions), assumed))
    lines = list(_account(result, rows, assumed))
    if verify:
        checked = verify_design(result["scans"].sel(scheme="generalized"), target, repeats=verify, **assumptions)
        shown = checked[
            [
                name
                for name in ("metabolite_crb_percent", "monte_carlo_percent", "bootstrap_percent", "bias_percent")
                if name in checked
            ]
        ]
        lines += [f"\nIn {verify} simulated experiments:", shown.to_dataframe().round(1).to_string()]
    with written(table) as partial:
        partial.write_text(csv_text(pd.DataFrame(rows)), encoding="utf-8")
    with written(picture) as partial:
        plots.design(result).savefig(partial, dpi=130)
    return "\n".join([*lines, f"\nWrote {table} and {picture}."])
