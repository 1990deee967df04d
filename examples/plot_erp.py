"""
ERP effects with error bars
===========================

Measure an N400 and a P300 with their intervals, and find how a response depends on the
reaction time.

The script reads three real recordings from the folder that the environment variable
``MNE_KRON3_DATA`` names: word pairs (van Vliet and Salmelin 2020), a P300 speller
(Guger et al. 2009) and EEGLAB's tutorial (Makeig et al.).
"""

# %%
import os
from pathlib import Path

import mne
import pandas as pd

from mne_kron3 import stats

mne.set_log_level("warning")
folder = Path(os.environ.get("MNE_KRON3_DATA", "../shared/data"))

# %%
# The N400
# --------
# Without a design, each event type gets a term. These epochs come baseline-corrected.

words = mne.read_epochs(folder / "erp/n400-epo.fif")
n400 = stats.linear_regression(words).contrast("unrelated - related")
n400.plot("Pz", times=[0.2, 0.38, 0.6])

# %%
# The P300
# --------
# Here we cut the epochs ourselves, and leave the baseline to the regression. The
# flashes follow each other quickly, so each waveform holds its neighbours' responses.
# Those are much alike in both conditions, and mostly cancel in the difference. A
# warning says so, and names the function that separates them. The positive wave comes
# early in this recording.

raw = mne.io.read_raw_fif(folder / "erp/speller08_raw.fif", preload=True).filter(
    0.5, 20
)
events, event_id = mne.events_from_annotations(raw)
flashes = mne.Epochs(raw, events, event_id, -0.2, 0.7, baseline=None, decim=4)
fit = stats.linear_regression(flashes, baseline=(None, 0))
p300 = fit.contrast("target - nontarget")
p300.plot(["Cz", "Pz"], times=[0.1, 0.2, 0.4])

# %%
# A table of measures
# -------------------
# These windows are for illustration. In a study, choose them before you look at the
# effect, or the intervals are too narrow. Values are in volts and seconds.

windows = [
    (n400, {"picks": "Pz", "tmin": 0.3, "tmax": 0.5, "mode": "neg"}),
    (p300, {"picks": ["Cz", "Pz"], "tmin": 0.15, "tmax": 0.3, "mode": "pos"}),
]
table = pd.DataFrame(
    effect.measure(kind, **window)
    for effect, window in windows
    for kind in ("mean", "peak_amplitude", "fractional_area_latency")
)
print(
    table[["effect", "kind", "value", "low", "high", "unit", "p"]].to_string(
        float_format="{:.3g}".format
    )
)

# %%
# The reaction time as a covariate
# --------------------------------
# A formula names columns of the metadata. The six squares without a button press have
# no reaction time, and are left out. The slope is in volts per second, so we ask for
# the change with 0.1 s. After slow responses, the positive wave lasts longer.

raw = mne.io.read_raw_eeglab(folder / "eeglab/eeglab_data.set", preload=True)
raw.set_channel_types({"EOG1": "eog", "EOG2": "eog"}).filter(0.1, 20)
events, event_id = mne.events_from_annotations(raw)
metadata, events, event_id = mne.epochs.make_metadata(
    events, event_id, 0, 1, raw.info["sfreq"], row_events="square"
)
squares = mne.Epochs(raw, events, event_id, -0.2, 0.8, None, decim=2, metadata=metadata)
fit = stats.linear_regression(squares, "~ rt", baseline=(None, 0))
slope = fit.contrast("0.1 * rt")
slope.plot("Pz")
print(slope.measure("mean", picks="Pz", tmin=0.45, tmax=0.6))
