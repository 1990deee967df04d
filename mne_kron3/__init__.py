"""Space, time and trial noise covariance of MEG and EEG epochs."""
