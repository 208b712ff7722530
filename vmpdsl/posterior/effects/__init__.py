"""Means and effects beside FPC terms: priors that do not shrink them into the scores, and their covariance."""
