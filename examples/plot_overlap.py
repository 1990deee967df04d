"""
Separate the response to a stimulus from that to the button press
=================================================================

In EEGLAB's tutorial recording (Makeig et al.), the subject presses a button about 0.4 s
after each square. The average around the square therefore holds the response to the
press as well, and the other way round. The reaction time varies, so a regression on the
continuous recording can tell the two apart.
"""

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import mne

from mne_kron3 import stats

mne.set_log_level("warning")
folder = Path(os.environ.get("MNE_KRON3_DATA", "../shared/data"))
raw = mne.io.read_raw_eeglab(folder / "eeglab/eeglab_data.set", preload=True)
raw.set_channel_types({"EOG1": "eog", "EOG2": "eog"}).filter(0.5, 20)
events, event_id = mne.events_from_annotations(raw)

# %%
# Fit both responses at once
# --------------------------
# Each event type has its own window, which must hold its whole response. That of the
# press, "rt", begins before the event. No blink is rejected: its stretch gets little
# weight in the components that it disturbs.

tmin, tmax = {"square": -0.2, "rt": -0.3}, {"square": 1.0, "rt": 0.7}
fit = stats.linear_regression_raw(raw, events, event_id, tmin, tmax, decim=2)
print(fit["square"].test(tmin=0, rng=0))

# %%
# Compare with the plain averages
# -------------------------------
# The plain average has a large peak at the press. The regression gives that peak to the
# square, whose response it is. The bands are wide where the two responses overlap,
# because the reaction times vary little in this recording.

fig, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
plain = {}
for ax, (name, title) in zip(
    axes, {"square": "Square", "rt": "Press"}.items(), strict=True
):
    epochs = mne.Epochs(raw, events, event_id[name], tmin[name], tmax[name], None)
    plain[name] = epochs.average("Cz")
    fit[name].plot("Cz", axes=ax, show=False)
    ax.plot(plain[name].times, 1e6 * plain[name].data[0], "k--", label="Plain average")
    ax.set_title(f"{title}, at Cz")
    ax.legend(loc="upper right", fontsize="small")
plt.show()

# %%
# Measure them
# ------------
# The effects are those of :func:`mne_kron3.stats.linear_regression`, so they have
# measures with intervals, and a covariance for source estimates.

mixed = plain["rt"].get_data(tmin=-0.1, tmax=0.05).mean()
own = fit["rt"].measure("mean", picks="Cz", tmin=-0.1, tmax=0.05)
print(f"The plain average around the press: {1e6 * mixed:.1f} µV")
print(own)
print(fit["square"].measure("mean", picks="Cz", tmin=0.3, tmax=0.45))
