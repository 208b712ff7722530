"""Proposals for where the next sweep should start. The ELBO may turn any of them down."""
