"""The commands for studying the method: compare and reproduce.

"The paper" is Wang and Navasca's on low-rank approximation of tensors (see docs/paper.md). Its method, LRAT,
fits a sum of rank-one terms (a CP decomposition) with an l1 penalty on their weights, so that few of them
survive. modALS is the same without the penalty.

The work is done in ``research/``, which is imported inside the commands to keep ``--help`` quick. A command's
docstring is its ``--help``, and ``job_command`` prints its result. ``**options`` passes each flag on to the
job under its own name, along with ``progress`` and ``force``. ``--roi``, ``--start``, ``--frames`` and
``--fps`` go as one ``selection``.
"""

from pathlib import Path
from typing import Any

import click

from ..base.errors import errors_naming_file
from ..report.research_tables import compare_table, reproduce_tables
from ..report.results.research import CompareResult, ReproduceResult
from ..report.tables import Table
from .options import COUNT, DECIBELS, FOLDER, PENALTY, frame_selection_options
from .precompile import enable_background_compilation
from .terminal import job_command


def _describe_compare(result: CompareResult) -> list[Table | str]:
    """Return the table of both methods, and the path of the page, which is the last file written."""
    return [compare_table(result), f"Report: {result['files'][-1]}"]


@click.command(short_help="Run LRAT and modALS on one grey region.")
@click.argument("input_name", metavar="INPUT")
@click.option(
    "-o", "--output", type=FOLDER, metavar="DIR", help="Folder for results.  [default: outputs/<clip>]"
)
@click.option(
    "--max-rank",
    type=click.IntRange(1, 4096),
    default=400,
    show_default=True,
    help="The most rank-one terms, R in the paper. modALS uses all of them.",
)
@click.option(
    "--psnr", type=DECIBELS, help="Quality that LRAT is to reach with the fewest terms.  [default: 35]"
)
@click.option(
    "--penalty", type=PENALTY, help="In place of --psnr: the l1 penalty lambda, or auto for the paper's rule."
)
@click.option(
    "--solver",
    type=click.Choice(["fast", "paper"]),
    default="fast",
    show_default=True,
    help="Our faster solver, or the paper's Algorithm 1.",
)
@click.option(
    "--max-iter",
    type=COUNT,
    help="Most iterations in each run of the solver.  [default: 48 fast, 2000 paper]",
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="Seeds the starting factors."
)
@frame_selection_options
@job_command(_describe_compare)
def compare(input_name: str, output: Path | None, **options: Any) -> CompareResult:
    """Run the paper's video experiment on one grey region.

    \b
      lrat-video compare gate.mp4
      lrat-video compare frames/ --roi 100,45,30,30 --solver paper --penalty auto

    INPUT is a video, a folder or glob of images, or a .npy. The default is the busiest 30x30
    region of the first 220 frames.
    """
    if options["psnr"] is not None and options["penalty"] is not None:
        raise click.UsageError("Give --psnr or --penalty, not both.")
    from ..research.compare import compare as job

    enable_background_compilation("compare")  # It compiles the codec, which stores both fits as .lrat files.
    with errors_naming_file(input_name):
        return job(input_name, output, **options)


def _describe_reproduce(result: ReproduceResult) -> list[Table | str]:
    """Return a table for each experiment that was run, and the path of the page."""
    return [*reproduce_tables(result).values(), f"Report: {result['report']}"]


@click.command(short_help="Rerun the paper's four experiments.")
@click.argument(
    "which", type=click.Choice(["rank-path", "rank-table", "convergence", "video", "all"]), default="all"
)
@click.option("-o", "--output", type=FOLDER, default="outputs/reproduce", metavar="DIR", show_default=True)
@click.option("--lobby", metavar="PATH", help="The I2R Lobby folder.  [default: look in videos/]")
@click.option("--fountain", metavar="PATH", help="The I2R Fountain folder.  [default: look in videos/]")
@click.option("--stand-in", metavar="PATH", help="One more clip to run, labelled as a stand-in.")
@click.option("--trials", type=COUNT, default=100, show_default=True, help="Tensors in each cell of Table 1.")
@click.option("--max-iter", type=COUNT, help="Most iterations in a video run.  [default: 2000]")
@click.option(
    "--seed",
    type=click.IntRange(0),
    default=0,
    show_default=True,
    help="Seeds the random tensors and the starting factors.",
)
@job_command(_describe_reproduce)
def reproduce(which: str, output: Path, **options: Any) -> ReproduceResult:
    """Rerun the experiments of the paper's Section 6, and put its figures beside ours.

    \b
      lrat-video reproduce rank-table --trials 10
      lrat-video reproduce video --lobby Lobby/ --fountain Fountain/
    """
    from ..research.reproduce import reproduce as job

    return job(which, output, **options)
