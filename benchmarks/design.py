"""The best designs for the paper's four targets, and a check of their bounds: python -m benchmarks.design"""

import warnings

import pandas as pd

import mrsx


def main() -> None:
    warnings.simplefilter("ignore", mrsx.InputWarning)
    rows = {}
    for frequency in (123.2, 297.2):
        for target in ("GABA", "Glu", "Gln", "GSH"):
            result = mrsx.design_experiment(target, frequency=frequency)
            scans = {s: (n := result.scans.sel(scheme=s).to_series())[n > 0] for s in result.scheme.values}
            checked = mrsx.verify_design(scans["generalized"].to_dict(), target, frequency=frequency, repeats=200)
            rows[frequency, target] = {
                **result.crb_percent.to_series().round(2),
                "best TE": 1e3 * scans["single"].index[0],
                "conventional TEs": (1e3 * scans["conventional"].index).round().astype(int).tolist(),
                "schedule": ", ".join(f"{count} at {1e3 * time:.0f}" for time, count in scans["generalized"].items()),
                "gap %": round(100 * result.optimality_gap.item(), 3),
                **{
                    n: round(checked[f"{n}_percent"].sel(metabolite=target).item(), 2)
                    for n in ("monte_carlo", "bootstrap", "bias")
                },
            }
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    main()
