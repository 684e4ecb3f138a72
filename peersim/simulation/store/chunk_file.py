"""One chunk's results as a NumPy archive. docs/store.md gives the format."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from peersim.simulation.execution.chunks import Outcome
from peersim.simulation.store.draws import Draws
from peersim.user_code.plugins import printable


def encode(outcome: Outcome, address: str) -> bytes:
    """`address` is the file's own path in the store, by which a misplaced copy is known."""
    index = []
    arrays: dict[str, Any] = {}
    for i, (name, draws) in enumerate(outcome.items()):
        index.append(
            {
                "estimator": name,
                "parameters": draws.names,
                "tests": list(draws.pvalues),
                "failures": draws.messages,
            }
        )
        pvalues = np.reshape(list(draws.pvalues.values()), (-1, len(draws.params))).T
        arrays[f"values_{i}"] = np.hstack([draws.params, draws.std_errors, pvalues])
        arrays[f"flags_{i}"] = draws.flags
        if draws.df is not None:
            arrays[f"df_{i}"] = draws.df
    header = json.dumps({"address": address, "estimators": index}).encode()
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(header, dtype=np.uint8), **arrays)
    return buffer.getvalue()


def decode(content: bytes, address: str, replications: range) -> Outcome | None:
    """Return the results, or None if the file is damaged or is another chunk's."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # Reading a member whole checks its CRC.
            arrays = {
                name.removesuffix(".npy"): np.load(
                    io.BytesIO(archive.read(name)), allow_pickle=False
                )
                for name in archive.namelist()
            }
        header = json.loads(arrays["header"].tobytes())
        outcome = {}
        for i, entry in enumerate(header["estimators"]):
            width = len(entry["parameters"])
            params, errors, pvalues = np.split(arrays[f"values_{i}"], [width, 2 * width], axis=1)
            outcome[entry["estimator"]] = Draws(
                np.array(replications),
                tuple(entry["parameters"]),
                params,
                errors,
                arrays[f"flags_{i}"].reshape(len(replications), width),
                dict(zip(entry["tests"], pvalues.T, strict=True)),
                {int(k): printable(text) for k, text in entry["failures"].items()},
                arrays[f"df_{i}"].reshape(params.shape) if f"df_{i}" in arrays else None,
            )
        return outcome if header["address"] == address else None
    except MemoryError:
        raise
    except Exception:  # Damage shows as almost any error of zipfile, NumPy or json.
        return None
