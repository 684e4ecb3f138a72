"""Where things are in a run's folder."""

import re

from peersim.simulation.store.folder import Folder
from peersim.simulation.store.manifest import Manifest

MANIFEST = "manifest.json"
SUMMARY = "summary.csv"
NEXT = ".peersim.next/"  # for the manifest and the reports of a run that is to replace another
CHUNK = re.compile(r"chunks/(?P<folder>[0-9a-f]{16})/\d+_(?P<start>\d+)_(?P<stop>\d+)\.npz")


def manifest_in(files: Folder, home: str = "") -> Manifest | None:
    address = home + MANIFEST
    if not files.has(address):
        return None
    remedy = (
        "Move it away, or choose another folder."
        if files.is_writing
        else "Check that this is the run's folder. If it is, restore the file from a copy, or"
        " repeat the run in a new folder."
    )
    return Manifest.parse(files.read(address), files.path / address, remedy)
