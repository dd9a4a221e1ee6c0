"""When a table's rows were measured. A wrong reading hides drift."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchgst import InputError, InputWarning, read_dataset

CIRCUITS = ["Gx", "GxGy", "GyGx", "GyGyGy"]
DURATIONS = [0.2, 0.3, 0.3, 0.45]


def passes(*hours, start=datetime(2025, 3, 13, 9)):
    """Each row's circuit and moment."""
    return [(index, start + timedelta(hours=hour, seconds=7 * index)) for hour in hours for index in range(4)]


def written(tmp_path, header, cells, rows, name="data.csv"):
    lines = (
        f"{CIRCUITS[index]},{cells(index, moment)},{row + 1},{99 - row}" for row, (index, moment) in enumerate(rows)
    )
    (tmp_path / name).write_text("\n".join([f"circuit,{header},0,1", *lines]))
    return tmp_path / name


def assert_times(data, rows):
    """Row k has k + 1 shots of 0, by which it is found again."""
    events = data.all_events()
    is_zero = events.outcome == 0
    found = events.time[is_zero][np.argsort(events.count[is_zero])]
    assert (found - found[0]).tolist() == [(moment - rows[0][1]).total_seconds() for _, moment in rows]


SPELLINGS = {
    "date,time": "%Y-%m-%d,%H:%M:%S",
    "Time,Date": "%I:%M:%S %p,%m/%d/%Y",
    "date,clock": "%d.%m.%Y,%H:%M:%S",
    "Date,Time (UTC)": "%Y-%m-%d 00:00:00,%H:%M:%S",
    "DATE,TIME": "%Y%m%d,%H%M%S",
    "timestamp": "%Y%m%d_%H%M%S",
    "time stamp": "%Y%m%d%H%M%S",
    "datetime": "%Y-%m-%d_%H-%M-%S",
    "created": "%Y-%m-%dT%H:%M:%S+01:00",
    "date,timestamp": "%Y-%m-%d,%d/%m/%y %H:%M:%S",
    "time,timestamp": "%H:%M:%S,%Y/%m/%d %H:%M:%S UTC",
    "Timestamp": "%d %b %Y %H:%M:%S",
    "date,Uhrzeit": "%B %d %Y,%H:%M:%S",
    "time": "%H:%M:%S",
}


@pytest.mark.parametrize("header", SPELLINGS)
def test_every_spelling_gives_the_same_times(tmp_path, header):
    rows = passes(0, 13, 26, 39)
    assert_times(
        read_dataset(written(tmp_path, header, lambda _, moment: moment.strftime(SPELLINGS[header]), rows)), rows
    )


@pytest.mark.parametrize("header", ["time,timestamp", "duration,timestamp", "run time (s),time"])
@pytest.mark.parametrize("jitter", [0, 0.2])
def test_a_duration_is_no_stamp(tmp_path, header, jitter):
    rows, random = passes(0, 1, 2), np.random.default_rng(0)
    path = written(tmp_path, header, lambda i, moment: f"{DURATIONS[i] + jitter * random.random():.4f},{moment}", rows)
    assert_times(read_dataset(path), rows)


def test_durations_alone_leave_the_passes(tmp_path):
    with pytest.warns(InputWarning, match="'time' for durations"):
        data = read_dataset(written(tmp_path, "time", lambda index, _: DURATIONS[index], passes(0, 1, 2)))
    assert data.times.tolist() == [0, 1, 2]


@given(st.integers(0, 23), st.sampled_from(["by time", "by circuit", "newest first"]), st.booleans())
def test_a_night_is_followed_in_any_order_of_rows(tmp_path_factory, hour, order, is_single_pass):
    rows = passes(0, 2, 4, start=datetime(2025, 3, 4, hour, 59, 50))[: 4 if is_single_pass else None]
    rows = {"by time": rows, "by circuit": sorted(rows), "newest first": rows[::-1]}[order]
    path = written(tmp_path_factory.mktemp("night"), "time", lambda _, moment: moment.strftime("%H:%M:%S"), rows)
    assert_times(read_dataset(path), rows)


@pytest.mark.parametrize(
    ("header", "cells", "hours", "message"),
    [
        (
            "date,time",
            lambda _, moment: f"03/0{moment.day - 9}/2025,{moment:%H:%M:%S}",
            (0, 24),
            "day or with the month",
        ),
        ("date,time", lambda _, moment: f"{moment:%A},{moment:%H:%M:%S}", (0, 25), "not read as a time"),
        ("date,time", lambda index, moment: f"{moment:%F},{3600 * moment.hour + index}", (0, 5, 24), "disagree"),
        ("time", lambda _, moment: f"{moment:%H:%M:%S}", (0, 2, 25), "add a column of dates"),
    ],
)
def test_what_stays_ambiguous_is_refused(tmp_path, header, cells, hours, message):
    with pytest.raises(InputError, match=f"data.csv, line .*{message}"):
        read_dataset(written(tmp_path, header, cells, passes(*hours)))


def test_pooled_files_take_the_stamps_in_their_names(tmp_path):
    paths = [tmp_path / f"{stamp}_gst.txt" for stamp in ("20250304_235900", "20250305_000100")]
    for path in paths:
        path.write_text("Gx 0:3 1:7\n")
    assert np.diff(read_dataset(paths, pool=True).times).tolist() == [120]
