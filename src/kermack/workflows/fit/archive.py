"""The file in which a fit is saved: a zip of one JSON manifest and plain NumPy arrays."""

import io
import json
import zipfile
import zlib
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kermack.data import Counts
from kermack.engine.dynamics import Dynamics
from kermack.engine.paths import recorded_names
from kermack.errors import KermackError, Place
from kermack.inference.estimate import Estimate
from kermack.inference.problem import Problem
from kermack.inference.problem.incomplete import IncompleteRows
from kermack.model.language.document import Document
from kermack.specification import Specification
from kermack.version import __version__
from kermack.workflows.fit.problem import problem_on_counts

# Format 2 adds the bounds of censored counts, and format 3 the nowcast of incomplete rows.
# A fit is written in the lowest format that holds it.
FORMAT_VERSION = 3
LARGEST_UNPACKED = 4_000_000_000
_DYNAMICS = ("method", "dt", "probability", "tolerance")
# Readers pass over arrays that they do not know, so these need no format of their own.
_SAMPLE_STATS = "sample_stats."


def archive(specification: Specification, problem: Problem, estimate: Estimate) -> bytes:
    counts, document = problem.counts, specification.document
    censored = bool(counts.lower.notna().to_numpy().any())
    manifest = {
        "format": 3 if problem.incomplete else 2 if censored else 1,
        "version": __version__,
        "study": {"name": document.name, "content": document.content, "digest": document.digest},
        "data": {
            "columns": list(counts.values.columns),
            "interval": counts.interval,
            "name": counts.name,
            "digest": counts.digest,
            "notes": counts.notes,
            "warnings": counts.warnings,
            "cumulative": counts.cumulative,
        },
        "coordinates": list(problem.space.described(estimate.pooled[:, :1])),
        "dynamics": dict(zip(_DYNAMICS, astuple(estimate.dynamics), strict=True)),
        "tables": {key: table.to_dict("list") for key, table in estimate.tables.items()},
        "figures": estimate.figures,
        "diagnostics": estimate.diagnostics,
        "warnings": estimate.warnings,
        "log_spreads": estimate.residual_log_sds,
        "outbreaks": list(problem.outbreaks),
    }
    if problem.incomplete:
        manifest["incomplete"] = problem.nowcast_values
    arrays = {
        "time": counts.values.index.to_numpy(),
        "values": counts.values.to_numpy(),
        "spans": counts.spans.to_numpy(),
        "points": estimate.points,
        "best": estimate.best,
        "states": estimate.states,
    } | {_SAMPLE_STATS + name: values for name, values in estimate.sample_stats.items()}
    if censored:
        for key in ("lower", "upper"):
            arrays[key] = getattr(counts, key).reindex_like(counts.values).to_numpy(float)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as packed:
        # A ZipInfo has a fixed date, so that the same fit is always the same bytes.
        packed.writestr(zipfile.ZipInfo("fit.json"), json.dumps(manifest, indent=1, default=str))
        for name, array in arrays.items():
            if array is not None:
                member = io.BytesIO()
                np.save(member, array, allow_pickle=False)
                packing = zipfile.ZIP_DEFLATED if name == "states" else zipfile.ZIP_STORED
                packed.writestr(zipfile.ZipInfo(f"{name}.npy"), member.getbuffer(), packing, 1)
    return buffer.getvalue()


def unarchive(path: Path) -> tuple[Specification, Problem, Estimate]:
    try:
        with zipfile.ZipFile(path) as packed:
            if sum(member.file_size for member in packed.infolist()) > LARGEST_UNPACKED:
                raise ValueError(f"it unpacks to more than {LARGEST_UNPACKED:,} bytes")
            manifest = json.loads(packed.read("fit.json"))
            if manifest["format"] > FORMAT_VERSION:
                cause = f"this fit has format {manifest['format']}, from a newer Kermack."
                raise KermackError(cause, "Upgrade Kermack to open it.", Place(str(path)))
            arrays = {
                name.removesuffix(".npy"): np.load(
                    io.BytesIO(packed.read(name)), allow_pickle=False
                )
                for name in packed.namelist()
                if name.endswith(".npy")
            }
        return _rebuilt(manifest, arrays)
    except KermackError:
        raise
    except (OSError, zipfile.BadZipFile, zlib.error, LookupError, TypeError, ValueError) as error:
        raise KermackError(
            f"this is not a whole saved fit ({error}).",
            "Give the file fit.kermack from a results folder, or fit the study again.",
            Place(str(path)),
        ) from error


def _rebuilt(
    manifest: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[Specification, Problem, Estimate]:
    study, data = manifest["study"], manifest["data"]
    document = Document(study["name"], study["content"], digest=study["digest"])

    def frame(key: str) -> pd.DataFrame:
        return pd.DataFrame(arrays[key], pd.Index(arrays["time"], name="time"), data["columns"])

    counts = Counts(
        frame("values"),
        frame("spans"),
        interval=data["interval"],
        name=data["name"],
        digest=data["digest"],
        notes=tuple(data["notes"]),
        warnings=tuple(data["warnings"]),
        cumulative=tuple(data["cumulative"]),
    )
    if manifest["format"] == 2 or "lower" in arrays:
        counts = replace(counts, lower=frame("lower"), upper=frame("upper"))
    incomplete = {
        column: IncompleteRows(**{key: np.array(x) for key, x in rows.items()})
        for column, rows in (manifest["incomplete"] if manifest["format"] > 2 else {}).items()
    }
    specification, problem = problem_on_counts(
        Specification.of(document), counts, manifest["outbreaks"], incomplete
    )
    estimate = Estimate(
        arrays["points"],
        Dynamics(*(manifest["dynamics"][key] for key in _DYNAMICS)),
        manifest["figures"],
        manifest["diagnostics"],
        tuple(manifest["warnings"]),
        arrays.get("best"),
        {key: pd.DataFrame(table) for key, table in manifest["tables"].items()},
        manifest["log_spreads"],
        arrays.get("states"),
        {
            name.removeprefix(_SAMPLE_STATS): values
            for name, values in arrays.items()
            if name.startswith(_SAMPLE_STATS)
        },
    )
    same_size = len(estimate.points) == problem.space.size
    if not same_size or list(problem.space.described(estimate.pooled)) != manifest["coordinates"]:
        raise ValueError("its draws do not match its study")
    if estimate.states is not None and len(estimate.states) > len(
        problem.grid_of(estimate.dynamics)
    ):
        # Earlier versions recorded each day, however far apart the rows were.
        problem = replace(problem, every_day=True)
    shape = len(problem.grid_of(estimate.dynamics)), len(recorded_names(problem.model))
    if estimate.states is not None and estimate.states.shape[:-1] != shape:
        raise ValueError("its latent paths do not match its study")
    return specification, problem, estimate
