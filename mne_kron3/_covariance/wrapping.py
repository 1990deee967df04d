"""From a fitted model back to the channels and epochs of the recording."""

from dataclasses import asdict

import numpy as np

from mne_kron3._covariance.artefacts import find_artefacts, warn_of_artefacts
from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._covariance.marginal import marginal_covariance, to_unit_power
from mne_kron3._covariance.record import Findings, FitRecord, FittedComponents
from mne_kron3._epochs.channels import by_type, projector
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.preparation import Prepared
from mne_kron3._models.kronecker.solution import KroneckerFit
from mne_kron3._models.noise import Noise
from mne_kron3._models.options import Options


def wrap(
    model: Noise,
    fit: KroneckerFit,
    prepared: Prepared,
    recording: Recording,
    options: Options,
    spatial: str,
) -> Kron3Covariance:
    """Return the covariance that MNE sees, with the record of its fit."""
    info, screening, subspace = recording.info, prepared.screening, prepared.subspace
    delta, level = fit.solution.delta, 1.0
    if options.trial == "diagonal":
        delta = screening.spread(delta[:, None])[:, 0]
        level = delta.mean()
    elif options.trial == "identity":
        delta = np.ones(len(screening.source))

    to_sensors = subspace.to_sensors * np.sqrt(level)
    cleaning = projector(prepared.projs, info.ch_names)
    plain = cleaning @ prepared.scatter.plain @ cleaning
    gamma, factors = to_unit_power(
        to_sensors @ fit.gamma @ to_sensors.T, plain, info, subspace.ranks
    )
    artefacts = find_artefacts(fit, prepared.scatter.excess)
    inclusion, loud = artefacts.inclusion, artefacts.is_named
    marginal, optimism = None, 1.0
    # With both other factors the identity, Γ̂ is MNE's own estimate.
    is_mnes = options.temporal == options.trial == "identity" and not options.shrinkage
    if spatial == "marginal" and not is_mnes:
        marginal, optimism = marginal_covariance(
            fit, subspace, info, plain, artefacts, options
        )
    else:
        inclusion = np.ones(len(inclusion))
        loud &= spatial == "gamma"
    findings = Findings(
        dead=tuple(np.flatnonzero(screening.source < 0).tolist()),
        loud=tuple(np.flatnonzero(np.append(loud, False)[screening.source]).tolist()),
        railed=tuple(np.array(info.ch_names)[screening.railed].tolist()),
        blank=recording.blank_times if options.temporal == "toeplitz" else (),
    )
    if findings.loud:
        warn_of_artefacts(findings.loud, recording, prepared, spatial)

    components = None
    if options.model == "components":
        components = FittedComponents(
            patterns=to_sensors @ model.spatial.colouring,
            relative_psd=model.relative_psd,
            frequencies=model.frequencies,
            relative_delta=model.variances / fit.delta[:, None],
            prior_dof=model.prior_dof,
        )
    data = gamma if marginal is None else marginal
    keeps_both = marginal is not None or components is not None
    record = FitRecord(
        info=info,
        sfreq=float(info["sfreq"]),
        times=recording.times,
        events=recording.events,
        selection=recording.selection,
        runs=recording.runs,
        source=screening.source,
        fingerprints=recording.fingerprints,
        solution=fit.solution,
        temporal=fit.temporal,
        first_fitted=prepared.stretch.start,
        delta=delta / level,
        gamma=gamma.copy() if keeps_both else np.empty((0, 0)),
        marginal=data.copy() if keeps_both else np.empty((0, 0)),
        scales={kind: float(factors[rows[0]]) for kind, rows in by_type(info).items()},
        optimism=optimism,
        inclusion=inclusion,
        components=components,
        spectrum=fit.spectrum,
        findings=findings,
        rank_reasons=subspace.reasons,
        settings={**asdict(options), "spatial": spatial},
    )
    nfree = min(len(delta) * len(recording.times) - 1, 2**31 - 1)
    return Kron3Covariance(data, list(info.ch_names), prepared.projs, nfree, record)
