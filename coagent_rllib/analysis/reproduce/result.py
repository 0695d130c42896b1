"""What an experiment gives, and how it is written."""

import csv
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from coagent_rllib.errors import CoagentError
from coagent_rllib.own_files import AUTHOR, free_name


@dataclass(frozen=True)
class Result:
    headline: dict[str, Any]  # plain numbers and flags
    columns: Mapping[str, Any]  # of the CSV file, all equally long
    picture: Figure

    def write(self, folder: Path, name: str) -> list[Path]:
        image = free_name(folder / f"{name}.png")
        table = free_name(folder / f"{name}.csv", header=",".join(self.columns).encode())
        try:
            self.picture.savefig(image, dpi=110, metadata={"Software": AUTHOR})
            with table.open("w", newline="", encoding="utf-8") as file:
                writer = csv.writer(file)
                writer.writerow(self.columns)
                writer.writerows(zip(*(np.asarray(column).tolist() for column in self.columns.values()), strict=True))
        except OSError as error:
            raise CoagentError(f"cannot write into {str(folder)!r}: {error.strerror}. Choose another folder.") from None
        return [image, table]


def panels(count: int = 1, width: float = 7.0) -> tuple[Figure, Any]:
    """Yields a picture, and its row of axes."""
    picture = Figure((width, 4.2), layout="constrained")
    row = picture.subplots(1, count, squeeze=False)[0]
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_axisbelow(True)
        axes.grid(alpha=0.25)
    return picture, row


def mean_and_error(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean over the first axis, and its standard error."""
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
