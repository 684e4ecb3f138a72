"""Replacing one run by another, so that the folder holds a whole run at every instant.

The new run is computed beside the old one, with chunk folders of its own, and its manifest and
reports under NEXT. Once it is complete, one step makes it the folder's run: its summary moves into
place. The other steps need no room on the disk, and if they are cut short, the next writer repeats
them. Until then, readers take the new run's manifest from where it is.
"""

from contextlib import suppress

from peersim.errors import RunError
from peersim.signals import deferring_stops
from peersim.simulation.store.folder import Folder
from peersim.simulation.store.layout import CHUNK, MANIFEST, NEXT, SUMMARY, manifest_in
from peersim.simulation.store.manifest import Manifest


def manifest_in_force(files: Folder) -> Manifest | None:
    with suppress(RunError):  # The writer may move it at any moment.
        switched = _switched_to(files)
        if switched is not None:
            return switched
    return manifest_in(files)


def switch(files: Folder, new: Manifest) -> None:
    """Put the complete run under NEXT in the place of the folder's."""
    old = manifest_in(files)
    for name in new.files:
        files.make_room_for(name)
    with deferring_stops():
        for name in dict.fromkeys([SUMMARY, *new.files]):
            if files.has(NEXT + name):
                files.move(NEXT + name, name)
        for name in set(old.files if old else ()) - set(new.files):
            files.remove(name)
        files.move(NEXT + MANIFEST, MANIFEST)
    discard(files, kept=new)


def settle(files: Folder) -> bool:
    """Finish a switch that was cut short, and return whether there was one."""
    switched = _switched_to(files)
    if switched is not None:
        switch(files, switched)
        return True
    if files.has(NEXT) and not files.has(NEXT + MANIFEST):
        discard(files, kept=manifest_in(files))
    return False


def discard(files: Folder, kept: Manifest | None) -> None:
    """Remove any run under NEXT, and all the chunks but those of the `kept` run.

    NEXT itself goes last, as a sign to the next writer that chunks may be left.
    """
    if files.has(NEXT + MANIFEST):
        files.remove(NEXT + MANIFEST, tidy=False)
    folders = {record.folder for record in kept.designs} if kept else set()
    for chunk in filter(None, map(CHUNK.fullmatch, files.matching("chunks/*/*"))):
        if chunk["folder"] not in folders:
            files.remove(chunk[0])
    if files.has(NEXT):
        files.remove_folder(NEXT)


def _switched_to(files: Folder) -> Manifest | None:
    """The manifest under NEXT, if its run is complete and its summary has moved."""
    new = manifest_in(files, NEXT)
    return new if new and new.is_complete and not files.has(NEXT + SUMMARY) else None
