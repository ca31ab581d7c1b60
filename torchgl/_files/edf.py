"""EDF and BDF, the formats of recordings such as EEG."""

import io
import warnings
from collections import Counter
from contextlib import suppress
from typing import IO

import numpy as np
import pandas as pd

from torchgl._core.checks.warning import warn
from torchgl._files.binary import Key, library, pick
from torchgl._files.columns import list_names
from torchgl._files.source import Dialect

EDF_START = b"0       "
BDF_START = b"\xffBIOSEMI"
# Where these fields stand in the header.
HEADER_LENGTH = slice(184, 192)
NUM_RECORDS = slice(236, 244)
NUM_SIGNALS = slice(252, 256)


def is_edf(start: bytes) -> bool:
    """The header gives its own length, which is 256 bytes and as many for each signal."""
    if not start.startswith((EDF_START, BDF_START)):
        return False
    length = start[HEADER_LENGTH].strip()
    signals = start[NUM_SIGNALS].strip()
    return length.isdigit() and signals.isdigit() and int(length) == 256 * (int(signals) + 1)


def edf(file: IO[bytes], key: Key, dialect: Dialect) -> pd.DataFrame:
    """The signals of one sampling rate, in their physical units. `key` picks the rate."""
    edfio = library("edfio", "EDF and BDF")
    dialect.check_size(4 * file.seek(0, io.SEEK_END), "the recording")
    file.seek(0)
    content = file.read()
    read = edfio.read_bdf if content.startswith(BDF_START) else edfio.read_edf
    with warnings.catch_warnings(record=True, action="always") as complaints:
        recording = read(content)
    has_open_length = content[NUM_RECORDS].strip() == b"-1"
    if complaints and not has_open_length:
        warn(f"the recording may have been cut short: {complaints[-1].message}")

    # The signal "Status" holds triggers.
    signals = [signal for signal in recording.signals if signal.label != "Status"]
    rates = Counter(f"{signal.sampling_frequency:g}" for signal in signals)
    if key is None and rates:
        key, _ = rates.most_common(1)[0]
    rate = pick(list(rates), key, "sampling rate")
    kept = [signal for signal in signals if f"{signal.sampling_frequency:g}" == rate]
    kept_ids = set(map(id, kept))
    others = [signal.label for signal in recording.signals if id(signal) not in kept_ids]
    if others:
        hint = f"; key= takes another of {list(rates)}" if len(rates) > 1 else ""
        warn(f"read the signals at {rate} Hz, and left out {list_names(others)}{hint}")
    if recording.reserved.endswith("+D"):
        warn("the recording may have pauses, and its parts are read as if they had none")

    values = np.stack([signal.data for signal in kept], 1)
    times = pd.to_timedelta(np.arange(len(values)) / kept[0].sampling_frequency, unit="s")
    with suppress(ValueError):  # If the date was taken out, the times count from the start.
        times = times + pd.Timestamp.combine(recording.startdate, recording.starttime)
    return pd.DataFrame(values, times.rename("time"), [signal.label for signal in kept])
