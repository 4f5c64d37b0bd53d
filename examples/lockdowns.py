"""Prepares the table that lockdowns.toml fits, as Flaxman et al. (2020) prepared theirs.

    python lockdowns.py FOLDER > lockdowns.csv

FOLDER holds deaths.csv, interventions.csv and population-ifr.csv. They come from nature/data in
github.com/ImperialCollegeLondon/covid19model, as the manual's table of public data describes.
"""

import sys

import pandas as pd

MEASURES = {
    "schools_universities": "schools_closed",
    "self_isolating_if_ill": "self_isolation",
    "public_events": "events_banned",
    "lockdown": "lockdown",
    "social_distancing_encouraged": "distancing",
}
FIRST_DEATHS, DAYS_BEFORE, SEEDING_DAYS = 10, 30, 6


def prepared(folder):
    """A row for each country and day, in which a measure is 1 if it was in force."""
    deaths = pd.read_csv(f"{folder}/deaths.csv", parse_dates=["DateRep"])
    deaths = deaths.pivot(index="DateRep", columns="Country", values="Deaths").rename_axis("date")
    starts = pd.read_csv(f"{folder}/interventions.csv", index_col="Country")
    facts = pd.read_csv(f"{folder}/population-ifr.csv", index_col="country")
    counted = deaths.cumsum() >= FIRST_DEATHS
    seeded = counted.idxmax() - pd.Timedelta(days=DAYS_BEFORE)
    days, tables = deaths.index[deaths.index >= seeded.min()], {}
    for country in deaths:
        table = pd.DataFrame({"deaths": deaths[country].where(counted[country])}, days)
        table["seeding"] = (days - seeded[country]).days.isin(range(SEEDING_DAYS))
        for column, measure in MEASURES.items():
            table[measure] = days >= starts.loc[country, column]
        table["any_measure"] = table[list(MEASURES.values())].any(axis=1)
        table["last_in_sweden"] = table["events_banned"] & (country == "Sweden")
        table["population"], table["ifr"] = facts.loc[country, ["popt", "ifr"]]
        tables[country.replace("_", " ")] = table.astype(float)
    return pd.concat(tables, names=["country"])


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    prepared(sys.argv[1]).to_csv(sys.stdout, float_format="%.10g", lineterminator="\n")
