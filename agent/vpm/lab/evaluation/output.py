"""The folder that an evaluation leaves: its page, and each plot with its data."""

from pathlib import Path
from tempfile import TemporaryFile

from vpm.lab.evaluation.page import page
from vpm.lab.evaluation.run import Results, Setup

PAGE, PLOTS = "evaluation.md", "plots"


def make_folders(out: Path) -> Path:
    """Fails before the long work if they cannot be written to. Returns the plots' folder."""
    plots = out / PLOTS
    plots.mkdir(parents=True, exist_ok=True)
    for directory in out, plots:
        TemporaryFile(dir=directory).close()
    return plots


def write_results(out: Path, results: Results, setup: Setup) -> None:
    # matplotlib is an extra.
    from vpm.lab.evaluation.plots import draw

    plots = out / PLOTS
    # An earlier run's would pass for this one's.
    for optional in "digests.png", "uniformity.csv", "rates.csv":
        (plots / optional).unlink(missing_ok=True)
    for name, table in vars(results).items():
        if table.rows:
            table.write(plots / f"{name}.csv")
    draw(results, setup, plots)
    (out / PAGE).write_text(page(results, setup), "utf-8")
