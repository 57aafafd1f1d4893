"""Make pickups.npz from uber-raw-data-apr14.csv, plain or zipped.

The data are from the NYC Taxi and Limousine Commission, published by FiveThirtyEight.
"""

from __future__ import annotations

import csv
import datetime
import functools
import io
import zipfile

import numpy as np
from sources import arguments, fetch

ADDRESS = (
    "https://raw.githubusercontent.com/fivethirtyeight/uber-tlc-foil-response/master/"
    "uber-trip-data/uber-raw-data-apr14.csv"
)
# The first corners of the 3 x 3 blocks of places that the benchmarks hold out.
BLOCKS = [
    (6, 72), (7, 66), (8, 31), (10, 70), (11, 51), (12, 29), (13, 28), (13, 33), (14, 21), (16, 21),
    (16, 74), (17, 43), (17, 44), (19, 20), (22, 16), (22, 24), (24, 18), (24, 36), (30, 45),
]  # fmt: skip


@functools.cache
def day_and_hour(stamp: str) -> tuple[int, int]:
    """The day of the month, and the hour of the week from Monday 00:00."""
    time = datetime.datetime.strptime(stamp, "%m/%d/%Y %H:%M:%S")
    return time.day, 24 * time.weekday() + time.hour


def counts(raw: bytes) -> np.ndarray:
    if zipfile.is_zipfile(io.BytesIO(raw)):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            raw = archive.read("uber-raw-data-apr14.csv")
    rows = csv.DictReader(io.StringIO(raw.decode()))
    table = [
        (*day_and_hour(row["Date/Time"]), float(row["Lat"]), float(row["Lon"])) for row in rows
    ]
    day, hour, lat, lon = np.transpose(table)
    # Kilometres from midtown, turned to follow the avenues.
    east = (lon + 73.985) * 111.32 * np.cos(np.radians(40.755))
    north, turn = (lat - 40.755) * 111.0, np.radians(29)
    across = east * np.cos(turn) - north * np.sin(turn)
    along = east * np.sin(turn) + north * np.cos(turn)
    points = np.column_stack([across, along, hour])[day <= 28]  # four whole weeks
    limits = [(-2.2, 2.75), (-6.6, 5.55), (0, 168)]
    return np.histogramdd(points, (33, 81, 168), limits)[0].astype(np.int16)


if __name__ == "__main__":
    options = arguments(__doc__, "pickups.npz", ADDRESS)
    y, held_out = counts(fetch(options.raw)), np.zeros((33, 81), bool)
    for i, j in BLOCKS:
        held_out[i : i + 3, j : j + 3] = True
    np.savez_compressed(options.out, y=y, held_out=held_out)
    print(f"Wrote {options.out}: {y.sum():,} pickups in {y.shape}")
