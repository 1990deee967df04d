"""What the command knows of a recording, and Epochs do not tell."""

from dataclasses import dataclass, field

from mne_kron3._report.channels import Mistyped
from mne_kron3._support.types import Array


@dataclass(frozen=True)
class Context:
    """The history of r epochs. The defaults are for a call from Python."""

    is_command: bool = False  # so advice names its options
    label: str = ""  # the name by which advice must single it out among others
    warnings: list[str] = field(default_factory=list)  # of reading and fitting
    numbers: Array | None = None  # (r,): what each epoch is called, if not its index
    onsets: Array | None = None  # (r,): each one's time 0, in seconds of the recording
    band: tuple[float | None, float | None] = (None, None)  # that `preprocess` kept
    has_events: bool = True  # or else the epochs are pieces, whose average is nothing
    pulses: Mistyped | None = None  # in the whole recording, if that was searched
    left_out: str = ""  # how many epochs were not cut, and why
