"""Where the dipoles of real responses land, beside those of mne.fit_dipole.

MNE fits one dipole, at the sample of the window where the plain average is strongest.
"""

import mne
import numpy as np

import mne_kron3
from benchmarks import recordings
from benchmarks.dipole.cases import print_table, warned

EEGLAB_WINDOWS = ((0.15, 0.22), (0.25, 0.32), (0.33, 0.42))


def usual_fit(evoked, cov, bem, trans, tmin, tmax):
    evoked = evoked.copy().crop(tmin, tmax)
    peak = evoked.times[mne.whiten_evoked(evoked, cov).data.std(axis=0).argmax()]
    return mne.fit_dipole(evoked.crop(peak, peak), cov, bem, trans)[0]


def meg_responses():
    """Yield a name, the arguments of a fit, its window, and its number of dipoles."""
    folder = recordings.data_dir() / "sample"
    cov = mne.read_cov(folder / "sample_audvis-cov.fif")
    bem = mne.read_bem_solution(folder / "sample-1280-bem-sol.fif")
    trans = mne.read_trans(folder / "sample_audvis_trunc-trans.fif")
    for evoked in mne.read_evokeds(folder / "test-ave.fif.gz"):
        evoked.pick("meg", exclude=cov["bads"]).filter(None, 40).apply_baseline()
        name = f"{evoked.comment.capitalize()}, {evoked.nave} trials"
        yield name, (evoked, cov, bem, trans), (0.07, 0.11), 1 + ("auditory" in name)

    # The file holds the average and then its standard deviation, and no noise record.
    raw = mne.io.read_raw(recordings.data_dir() / "meg/somMDYO-18av.ds_raw.fif")
    evoked = mne.EvokedArray(
        raw.get_data(stop=313), raw.info, -0.05, baseline=(None, 0)
    )
    level = evoked.get_data("mag", tmax=0).std()
    cov = mne.make_ad_hoc_cov(evoked.info, {"mag": level})
    sphere = mne.make_sphere_model((0, 0, 0.04), None)
    yield "Somatosensory, CTF", (evoked, cov, sphere, None), (0.03, 0.045), 1


def template(dipoles):
    """Format positions in fsaverage, as far as the three fiducials align a head."""
    fiducials = mne.read_trans(f"{mne.__path__[0]}/data/fsaverage/fsaverage-trans.fif")
    places = 1e3 * mne.transforms.apply_trans(fiducials, [x.pos[0] for x in dipoles])
    return " and ".join(f"({x:.0f}, {y:.0f}, {z:.0f})" for x, y, z in places)


def meg_rows():
    for name, args, (tmin, tmax), n in meg_responses():
        options = {"tmin": tmin, "tmax": tmax, "n_dipoles": n}
        dipoles, said = warned(*args, **options)
        limits = [
            max(x.conf[key][0] for key in ("depth", "long", "trans")) for x in dipoles
        ]
        yield [
            name,
            template(dipoles),
            " and ".join(f"{1e3 * x:.0f}" for x in limits),
            f"{dipoles[0].khi2[0] / dipoles[0].nfree[0]:.1f}",
            ", ".join(said) or "none",
            template([usual_fit(*args, tmin, tmax)]),
        ]


def eeglab_fits(epochs, sphere, tmin, tmax):
    """Return each method's position for these trials, from their own covariance."""
    plain, before = epochs.average(), mne.compute_covariance(epochs, tmax=0)
    covs = before, mne.cov.regularize(before, epochs.info)
    fits = [usual_fit(plain, cov, sphere, None, tmin, tmax) for cov in covs]
    for model in ("kronecker", "components"):
        cov = mne_kron3.compute_covariance(epochs, model=model)
        evoked = mne_kron3.average(epochs, cov)
        options = {"tmin": tmin, "tmax": tmax}
        dipoles, said = warned(evoked, cov, sphere, **options)
        fits += dipoles
    return 1e3 * np.array([x.pos[0] for x in fits]), said


def eeglab_rows():
    raw = mne_kron3.preprocess(recordings.read_eeglab().pick("eeg"))
    events, ids = mne.events_from_annotations(raw)
    epochs = mne.Epochs(raw, events, ids["square"], preload=True)
    sphere = mne.make_sphere_model("auto", "auto", epochs.info)
    for window in EEGLAB_WINDOWS:
        whole, said = eeglab_fits(epochs, sphere, *window)
        odd, even = (eeglab_fits(epochs[i::2], sphere, *window)[0] for i in (0, 1))
        yield [
            "{:g} to {:g} s".format(*window),
            "({:.0f}, {:.0f}, {:.0f})".format(*whole[-1]),
            ", ".join(said) or "none",
            "({:.0f}, {:.0f}, {:.0f})".format(*whole[1]),
            *(f"{x:.0f}" for x in np.linalg.norm(odd - even, axis=1)),
        ]


def main():
    mne.set_log_level("error")
    heads = ["Response", "`fit_dipoles`", "Widest limit", "χ² / dof", "Warnings", "MNE"]
    print_table(heads, meg_rows())
    heads = ["Window", "Components: all trials", "Warnings", "MNE, regularised: all"]
    methods = ["MNE", "MNE, regularised", "Single product", "Components"]
    print_table([*heads, *(f"Odd to even: {x}" for x in methods)], eeglab_rows())


if __name__ == "__main__":
    main()
