"""The general linear model: from BOLD and a regressor to thresholded maps."""
