"""`brexbench generate`."""

from pathlib import Path
from typing import Annotated

import typer

from brexbench.cli.common import require_output
from brexbench.console import note
from brexbench.errors import InputError


def generate(
    config: Annotated[str, typer.Argument(help="A YAML file, or a bundled name.")],
    output: Annotated[Path, typer.Option(metavar="FILE", help="The .npz or .mat file to write.")],
    instance: Annotated[int, typer.Option(help="Which instance, from 0.")] = 0,
    seed: Annotated[int | None, typer.Option(help="The seed of the instances.")] = None,
) -> None:
    """Export one instance, with its settings and planted solution, for other tools."""
    from brexbench.data.formats import arrays
    from brexbench.experiment.planning import instances, loading

    benchmark = loading.load(config, seed=seed)
    require_output("--output", output, (".npz", ".mat"), benchmark.folder / (benchmark.config.data or ""))
    settings, *others = benchmark.config.points(benchmark.name)
    if others:
        raise InputError("sweep: a swept config has several problems for each instance; export from one without it")
    if instance < 0:
        raise InputError(f"--instance: should be at least 0, not {instance}")
    data = benchmark.read_data() or instances.generate(settings, instance)
    arrays.write(output, instances.problem_for(settings, data), data)
    for line in (*benchmark.notes, *data.notes):
        note(f"note: {line}")
    print(output)
