"""The EEG side: from a recording in the scanner to one value per volume."""
