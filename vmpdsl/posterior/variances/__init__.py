"""The uncertainty of the variances, which mean field understates, and what it adds to every other result.

plan.py         which variances are integrated over, and the notes that say so
charts.py       their free coordinates
collapsed.py    their marginal density, with the Gaussian variables integrated out
profiles.py     its mode, and its profile in each coordinate
surrogate.py    a smooth function through its values
sampling.py     weighted points from it
reduction.py    a few points that stand for all
mixtures.py     moments and quantiles of weighted points, and of mixtures of Gaussians
stretch.py      the linear response that widens the other variances
averaging.py    all of these in turn, and the result as a fit keeps it
curves.py       random effects, fitted values and predictions, averaged over the variances
summaries.py    each variance's mean, sd and limits
eigenvalues.py  the posterior of an FPC term's eigenvalues
"""
