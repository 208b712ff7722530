"""The last step of Algorithm 3: orthonormal eigenfunctions, uncorrelated scores, and all that follows them."""
