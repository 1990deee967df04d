"""The covariance as MNE sees it, with its files and figures."""
