"""What is no effect of the EEG: tables of confounds, and the heartbeat."""
