"""What every experiment needs: its command line, its config, and somewhere to draw."""

import argparse
import dataclasses
import math
import sys
import tomllib
import typing
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch

from .files import InputError, read_text

Config = TypeVar("Config")


def main(run: Callable[..., Any], schema: type, needs_data: bool = False, argv: Sequence[str] | None = None) -> Any:
    """Call `run(config)` or `run(config, data_file)` in float64, as the command line says."""
    parser = argparse.ArgumentParser(description=sys.modules[run.__module__].__doc__)
    parser.add_argument("config", type=Path, help="a TOML file, such as the one in configs/")
    if needs_data:
        parser.add_argument("--data", type=Path, required=True, help="the data; experiments/README.md says which")
    arguments = parser.parse_args(argv)
    torch.set_default_dtype(torch.float64)
    try:
        config: Any = read_config(arguments.config, schema)
        torch.manual_seed(getattr(config, "seed", 0))
        return run(config, arguments.data) if needs_data else run(config)
    except InputError as error:
        sys.exit(f"error: {error}")


def read_config(path: Path, schema: type[Config]) -> Config:
    """A dataclass from a file that gives each field without a default, and no others. Numbers must be positive.

    The file may also have the keys in the class's `RETIRED`, which an earlier release read.
    """
    try:
        values = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    for key in values.keys() & getattr(schema, "RETIRED", ()):
        print(
            f"{path}: {key} = {values.pop(key)} has no effect, since pf.check chooses its own steps.", file=sys.stderr
        )
    fields = dataclasses.fields(typing.cast(Any, schema))
    types = {field.name: field.type for field in fields}
    needed = {field.name for field in fields if field.default is field.default_factory}  # both are then MISSING
    for fault, keys in (("an unknown", values.keys() - types), ("no", needed - values.keys())):
        if keys:
            raise InputError(f"{path} has {fault} key {min(keys)!r}. Its keys are {', '.join(types)}.")
    for key, value in values.items():
        if not _fits(value, types[key], zero=key.startswith("seed")):
            kind = getattr(types[key], "__name__", "") if typing.get_origin(types[key]) is None else types[key]
            raise InputError(f"{path}: {key} must be a positive or non-empty {kind}, but is {value!r}.")
    return schema(**values)


def _fits(value: Any, kind: Any, zero: bool) -> bool:
    if typing.get_origin(kind) is list:
        return isinstance(value, list) and bool(value) and all(_fits(v, typing.get_args(kind)[0], zero) for v in value)
    if kind in (int, float):
        return type(value) in (int, kind) and (0 < value < math.inf or (zero and value == 0))
    return isinstance(value, kind) and value != ""


def subplots(rows: int, columns: int, width: float = 4.5, height: float = 3.2, **options: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def save(figure: Any, path: str) -> None:
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        raise InputError(f"The figure cannot be saved to {path}: {error}") from None
    print(f"Saved {path}")


def row(*cells: Any) -> None:
    """Print one row of a Markdown table."""
    print("| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)
