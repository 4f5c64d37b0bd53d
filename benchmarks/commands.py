"""Whole commands, from the start of Python: help, a small job, the one compile and the main job."""

import os
import tempfile
from pathlib import Path

from harness import ROOT, command, shared, show

NEW_MODEL = """
[initial]
X = 990
Y = 10
Z = 0
[flows]
catching = "X -> Y: 0.7 * sqrt(Y / N) * (1 + 0.2 * cos(t))"
fading = "Y -> Z: erlang(0.3, 4)"
"""


def fastest(*arguments):
    return min(command(*arguments)["wall_seconds"] for _ in range(5))


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    os.environ["KERMACK_CACHE"] = str(folder / "cache")
    small = ("--days", 100, "--no-report", "--out", folder)
    first = command("simulate", "sir", *small)["wall_seconds"]
    show("The first simulate, which compiles", first, "s", at_most=40)
    show("kermack --help", fastest("--help"), "s", at_most=0.3)
    show("kermack simulate sir --no-report", fastest("simulate", "sir", *small), "s", at_most=2)
    (folder / "new.toml").write_text(NEW_MODEL)
    unseen = command("simulate", folder / "new.toml", "--method", "binomial", *small)
    show("A model never seen before, by another method", unseen["wall_seconds"], "s", at_most=2)

    regions = shared("italy/dpc-covid19-ita-regioni.csv")
    people = shared("italy/popolazione-istat-regione-range.csv")
    asked = ("forecast", regions, "--population", people, "--until", "2020-10-25", "--out", folder)
    asked += ("--capacity", "icu=300", "--cut", "30%", "--cut-from", "2020-11-02")
    for what, rows in (
        ("Veneto", ("--where", "denominazione_regione=Veneto")),
        ("21 regions", ("--by", "denominazione_regione")),
    ):
        seconds = command(*asked, *rows)["wall_seconds"]
        show(
            f"forecast with a capacity and a cut, and its report: {what}", seconds, "s", at_most=15
        )

    data = shared("italy/dpc-covid19-ita-andamento-nazionale.csv")
    run = command("run", ROOT / "examples/italy.toml", "--data", data, "--out", folder)
    show("kermack run examples/italy.toml, with its report", run["wall_seconds"], "s", at_most=60)
    show("Its peak memory", run["gigabytes"], "GB", at_most=1)
