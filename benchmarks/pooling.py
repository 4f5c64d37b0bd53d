"""Partial pooling: the cost of two joint fits, and what small regions gain on held-out weeks.

A separate fit is the same study with one region's rows, so its priors are the same. Scores are the
weighted interval score of log(1 + count), over four columns and the two weeks after each origin.
Name parts to run only those: homes, regions, gain. With `trial`, the gain is tried on a tiny case.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import ROOT, THREADS, command, shared, show

import kermack
from kermack.forecast.backtest.scores import HUB_LEVELS, scores

PARTS = sys.argv[1:] or ["homes", "regions", "gain"]
REGION, ITALY = "denominazione_regione", ROOT / "examples" / "italy-regions.toml"
EVENTS, BEDS = ["nuovi_positivi", "deceduti"], ["ricoverati_con_sintomi", "terapia_intensiva"]
ORIGINS, WEEKS, SMALL = ["2020-10-25", "2020-11-22"], 2, 5


def cost(what, *arguments, seconds, gigabytes=None):
    with tempfile.TemporaryDirectory() as out:
        used = command(*arguments, "--threads", THREADS, "--out", out)
        summary = json.loads((Path(out) / "summary.json").read_text())
    show(what, used["wall_seconds"], "s", at_most=seconds)
    show("Its memory", used["gigabytes"], "GB", at_most=gigabytes)
    show("Its largest R-hat", summary["diagnostics"]["r_hat"], at_most=1.01)
    show("Its smallest effective sample", summary["diagnostics"]["ess"], at_least=400)


def weekly(daily, column):
    """The totals of events, or the patients at each week's end, from [day, ...]."""
    weeks = daily.reshape(WEEKS, 7, *daily.shape[1:])
    return weeks.sum(axis=1) if column in EVENTS else weeks[:, -1]


def held_out_scores(rows, regions, scored, origin, **settings):
    """Fits `regions` together up to the origin, and scores the forecasts of those in `scored`."""
    study = kermack.load(ITALY).with_data(rows[rows[REGION].isin(regions)], until=origin)
    fit = study.fit(threads=THREADS, **settings)
    draws = fit.forecast(7 * WEEKS, draws=1000, threads=THREADS).draws
    days, tables = pd.date_range(origin, periods=7 * WEEKS + 1)[1:], []
    for region in scored:
        own = rows[rows[REGION] == region].set_index("data")
        own["deceduti"] = own["deceduti"].diff()
        for column in EVENTS + BEDS:
            ahead = draws[f"{column}[{region}]"].sel(time=days).transpose("time", "draw")
            quantiles = np.quantile(weekly(ahead.to_numpy(), column), HUB_LEVELS, axis=1).T
            seen = weekly(own[column][days].to_numpy(float), column).clip(0)
            found = scores(np.log1p(quantiles), np.log1p(seen))
            tables.append(pd.DataFrame(found).assign(column=column))
    return pd.concat(tables).assign(converged=fit.summary["diagnostics"]["converged"])


def gain(file, is_trial):
    rows = pd.read_csv(file, usecols=["data", REGION, *EVENTS, *BEDS])
    rows["data"] = pd.to_datetime(rows["data"]).dt.normalize()
    by_size = pd.read_csv(ITALY.with_suffix(".csv")).sort_values("population")["region"].tolist()
    regions, small, origins, settings = by_size, by_size[:SMALL], ORIGINS, {}
    if is_trial:
        regions, small, origins = by_size[:2], by_size[:1], ["2020-10-14"]
        settings = {"effort": 0.1, "draws": 200}
    pooled = pd.concat(held_out_scores(rows, regions, small, x, **settings) for x in origins)
    separate = pd.concat(
        held_out_scores(rows, [key], [key], x, **settings) for x in origins for key in small
    )
    ratio = pooled["wis"].mean() / separate["wis"].mean()
    show(f"The {len(small)} smallest regions: pooled score over separate", ratio, "x")
    for column in EVENTS + BEDS:
        ours, theirs = (x["wis"][x["column"] == column].mean() for x in (pooled, separate))
        show(f"  of {column}", ours / theirs, "x")
    for label, table in (("Pooled", pooled), ("Separate", separate)):
        show(f"{label}: values in their 95% intervals", 100 * table["coverage_95"].mean(), "%")
        show(f"{label}: forecasts from a converged fit", 100 * table["converged"].mean(), "%")


if "homes" in PARTS:
    homes = ROOT / "examples" / "care-homes.toml"
    cost("60 simulated outbreaks, fitted", "fit", homes, "--no-report", seconds=30)
if {"regions", "gain", "trial"} & set(PARTS):
    data = shared("italy/dpc-covid19-ita-regioni.csv")
    if "regions" in PARTS:
        cost("21 regions, with the report", "run", ITALY, "--data", data, seconds=600, gigabytes=2)
    if {"gain", "trial"} & set(PARTS):
        gain(data, "trial" in PARTS)
