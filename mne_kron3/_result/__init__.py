"""The covariance as MNE sees it, with its averages, files and figures."""
