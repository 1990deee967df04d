"""The subspace of the sensors that the residuals span."""

from dataclasses import dataclass, field

import mne
import numpy as np

from mne_kron3._epochs.channels import by_block, by_type, projector, type_scales
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.screening import FLAT, Screening, without_level
from mne_kron3._epochs.stated_rank import maxwell_rank, requested_ranks
from mne_kron3._models.design import Design
from mne_kron3._support.messages import listed, logger, warn
from mne_kron3._support.types import Array, Rank

# Amplitudes are relative to the strongest component, each channel at unit variance.
# Rounding to float32 leaves 1e-8 to 3e-7, so anything below this is cut.
ROUNDING_AMPLITUDE = 1e-6
# Data with large offsets round more coarsely. Below this amplitude, a gap is cut too.
_OFFSET_ROUNDING_AMPLITUDE = 1e-4
# The drop in amplitude between two components that is worth a warning, and a cut.
_GAP_TO_WARN, _GAP_TO_CUT = 10, 100
# So many strong artefacts may stand above a gap that says nothing of the rank.
_N_LEADING = 3


@dataclass
class Subspace:
    """Maps between p sensors and k components, with the reason for each block's rank.

    They are the principal components, with each channel type at unit amplitude.
    """

    to_components: Array  # (k, p), projectors included
    to_sensors: Array  # (p, k)
    ranks: dict[str, int]
    reasons: dict[str, str]


@dataclass
class _Block:
    """The principal components of the channels that MNE whitens together."""

    rows: Array
    patterns: Array  # (n, n), strongest first
    amplitudes: Array
    n_allowed: int  # what the projectors and flat channels leave
    reasons: list[str] = field(default_factory=list)
    rank: int = 0

    @property
    def n_nonzero(self) -> int:
        return min(int((self.amplitudes > ROUNDING_AMPLITUDE).sum()), self.n_allowed)

    def gaps(self, rank: int) -> Array:
        """Return the drop in amplitude after each of the first components."""
        gaps = self.amplitudes[: rank - 1] / self.amplitudes[1:rank]
        gaps[:_N_LEADING] = 1
        return gaps

    def detect_rank(self) -> int:
        """Return the number of components above the rounding error."""
        rank = self.n_nonzero
        if rank < 2:
            return rank
        low = self.amplitudes[1:rank] < _OFFSET_ROUNDING_AMPLITUDE
        cuts = np.flatnonzero(low & (self.gaps(rank) > _GAP_TO_CUT))
        return int(cuts[0]) + 1 if cuts.size else rank


def find_subspace(
    recording: Recording,
    screening: Screening,
    scatter: Array,
    rank: Rank,
    projs: list[mne.Projection],
    shrunk: bool = False,
) -> Subspace:
    """Find the subspace from centred data and their robust spatial ``scatter``.

    If samples are too few to show it, a ``shrunk`` fit takes all that the projectors
    leave. For any other fit that is an error.
    """
    info = recording.info
    requested = requested_ranks(rank, info)
    flat = _is_flat(info, scatter)
    if flat.any():
        warn(
            f"Flat channel: {listed(np.array(info.ch_names)[flat])}. It lowers the "
            "rank. Unless it is the reference electrode, add it to info['bads']."
        )
    projection = projector(projs, info.ch_names)
    cleaning = projection * ~flat
    scatter = cleaning @ scatter @ cleaning.T
    blocks = _principal_components(info, scatter, cleaning)

    expected = 0
    for name, block in blocks.items():
        n_projected = round(len(block.rows) - np.diagonal(projection)[block.rows].sum())
        n_flat = len(block.rows) - n_projected - block.n_allowed
        block.reasons += [f"{n_projected} projected out"] * (n_projected > 0)
        block.reasons += [f"{n_flat} flat"] * (n_flat > 0)
        expected += _choose_rank(name, block, info, requested.get(name))

    scales = type_scales(info, np.diagonal(scatter) * ~_is_flat(info, scatter))
    basis = _orthonormal_basis(blocks, scales)
    scatter /= np.outer(scales, scales)
    spanned = _without_shared_reference(basis, scatter, blocks)
    found = spanned.shape[1]
    if found < expected and _is_undersampled(recording, screening, cleaning, found):
        maxwell = maxwell_rank(info) is not None
        if not shrunk or maxwell:
            raise _too_few_samples(recording, screening, found, expected, maxwell)
        for block in blocks.values():
            block.patterns = np.linalg.svd(cleaning[np.ix_(block.rows, block.rows)])[0]
            block.rank = block.n_allowed
        spanned = _orthonormal_basis(blocks, scales)
    else:
        for name, block in blocks.items():
            _add_reasons(name, block, requested.get(name), asked=isinstance(rank, dict))
    spanned = spanned @ np.linalg.eigh(spanned.T @ scatter @ spanned)[1][:, ::-1]

    reasons = {
        name: "; ".join([f"{len(block.rows)} good channels", *block.reasons])
        for name, block in blocks.items()
    }
    for name, block in blocks.items():
        logger.info("    %s: rank %d (%s)", name.upper(), block.rank, reasons[name])
    return Subspace(
        to_components=(spanned.T / scales) @ cleaning,
        to_sensors=scales[:, None] * spanned,
        ranks={name: block.rank for name, block in blocks.items()},
        reasons=reasons,
    )


def _is_flat(info: mne.Info, scatter: Array) -> Array:
    variances = np.diagonal(scatter)
    flat = np.zeros(len(variances), bool)
    for rows in by_type(info).values():
        flat[rows] = variances[rows] <= FLAT * np.quantile(variances[rows], 0.9)
    return flat


def _principal_components(
    info: mne.Info, scatter: Array, cleaning: Array
) -> dict[str, _Block]:
    scales = np.sqrt(np.abs(np.diagonal(scatter))) * ~_is_flat(info, scatter)
    inverse = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)
    correlation = scatter * np.outer(inverse, inverse)
    blocks = {}
    for name, rows in by_block(info).items():
        square = np.ix_(rows, rows)
        n_allowed = int(np.linalg.matrix_rank(cleaning[square], tol=1e-6))
        if not (n_allowed and scales[rows].any()):
            raise ValueError(
                f"Nothing is left of the {name.upper()} channels "
                f"({listed(np.array(info.ch_names)[rows])}): they are flat, the same "
                "in every epoch, or projected out. Leave them out with picks."
            )
        values, vectors = np.linalg.eigh(correlation[square])
        amplitudes = np.sqrt(np.maximum(values[::-1] / values[-1], 1e-32))
        patterns = scales[rows, None] * vectors[:, ::-1]
        blocks[name] = _Block(rows, patterns, amplitudes, n_allowed)
    return blocks


def _choose_rank(name: str, block: _Block, info: mne.Info, wanted: int | None) -> int:
    """Set the block's rank, and return the one that was to be expected."""
    if wanted is not None:
        block.rank = min(wanted, block.n_nonzero)
        return min(wanted, block.n_allowed)
    expected = block.n_allowed
    maxwell = maxwell_rank(info) if name in ("meg", "mag", "grad") else None
    if maxwell is not None and maxwell < expected:
        expected = maxwell
        block.reasons.append(f"at most {maxwell} after Maxwell filtering")
    block.rank = min(block.detect_rank(), expected)
    return expected


def _add_reasons(name: str, block: _Block, wanted: int | None, asked: bool) -> None:
    """Add what the data showed to the reasons, and warn where that is doubtful."""
    if wanted is not None:
        block.reasons.append(f"{wanted} asked for")
        if block.rank < (wanted if asked else min(wanted, block.n_allowed)):
            warn(
                f"rank asks for {wanted} {name.upper()} components, but the data have "
                f"{block.rank}, which is used. Leave rank=None to have it detected."
            )
        return
    if block.rank == block.detect_rank() < block.n_allowed:
        block.reasons.append(
            f"{block.n_allowed - block.rank} more absent from the data, as after "
            "re-referencing, ICA, interpolation or Maxwell filtering"
        )
    gaps = block.gaps(block.rank)
    if gaps.size and gaps.max() > _GAP_TO_WARN:
        at = int(gaps.argmax()) + 1
        warn(
            f"The {name.upper()} data have rank {block.rank}, but a gap follows "
            f"component {at}: the amplitude drops {gaps.max():.0f}-fold. If the rest "
            f"is rounding error, as in exported files, pass rank={{{name!r}: {at}}}."
        )


def _orthonormal_basis(blocks: dict[str, _Block], scales: Array) -> Array:
    columns = []
    for block in blocks.values():
        basis = np.zeros((len(scales), block.rank))
        patterns = block.patterns[:, : block.rank] / scales[block.rows, None]
        basis[block.rows] = np.linalg.qr(patterns)[0]
        columns.append(basis)
    return np.hstack(columns)


def _without_shared_reference(
    basis: Array, scatter: Array, blocks: dict[str, _Block]
) -> Array:
    """Drop what the blocks have in common, such as one reference for sEEG and ECoG."""
    if len(blocks) == 1:
        return basis
    joint = basis.T @ scatter @ basis
    edges = np.cumsum([0] + [block.rank for block in blocks.values()])
    root = np.zeros_like(joint)
    for own in map(slice, edges[:-1], edges[1:]):
        root[own, own] = np.linalg.cholesky(joint[own, own])
    values, vectors = np.linalg.eigh(
        np.linalg.solve(root, np.linalg.solve(root, joint).T)
    )
    if values[0] > 1e-10:
        return basis
    return basis @ np.linalg.qr(root @ vectors[:, values > 1e-10])[0]


def _is_undersampled(
    recording: Recording, screening: Screening, cleaning: Array, found: int
) -> bool:
    """Tell whether the rank still grows with the data, and so is not the true one."""

    def rank_of(epochs: Array) -> int:
        series = cleaning @ np.hstack(list(without_level(epochs)))
        sizes = np.linalg.norm(series, axis=1)
        live = ~_is_flat(recording.info, np.diag(sizes**2))
        values = np.linalg.svd(series[live] / sizes[live, None], compute_uv=False)
        return int((values > ROUNDING_AMPLITUDE * values.max(initial=0)).sum())

    usable, n_trials = screening.usable, screening.design.dof
    if n_trials * rank_of(recording.data[usable[:1]]) > 3 * found:
        return False
    data = recording.data[usable]
    if n_trials == 1:
        return rank_of(data[..., : 2 * data.shape[2] // 3]) < rank_of(data)
    everything = rank_of(data)
    # Residuals sum to zero, so the others hold the last one until centred anew.
    fewer = data[:-1]
    Design.spanning(screening.design.matrix[:-1]).least_squares().subtract_fit(fewer)
    return rank_of(fewer) < everything


def _too_few_samples(
    recording: Recording, screening: Screening, found: int, expected: int, maxwell: bool
) -> ValueError:
    q, r = len(recording.times), screening.design.dof
    cure = "a lower rank" if maxwell else "shrinkage='auto'"
    return ValueError(
        f"Too few samples for the spatial factor: r={r} independent trials of q={q} "
        f"samples span {found} of p={expected} dimensions. A maximum exists only if "
        "q·r ≥ p, and filtered samples count for less. Use more trials, a longer "
        f"window, fewer channels or {cure}."
    )
