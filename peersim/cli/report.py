"""`peersim report`."""

from peersim.cli import common


def report(
    folder: common.Folder,
    format: common.TableFormat = "text",
    standalone: common.Standalone = False,
) -> None:
    """Print a run's tables. The run may be unfinished."""
    from peersim.studies.running import load

    format = common.one_of("--format", format, common.TABLE_FORMATS)
    study = load(folder)
    done, planned = study.completeness
    if done < planned:
        share = f"{100 * done // planned}%"
        common.tell(f"The run is unfinished: {done:,} of {planned:,} replications ({share}).")
    if done:
        print(study.table(format, standalone=standalone), end="")
