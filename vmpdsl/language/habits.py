"""What people bring from Stan, BUGS, PyMC and typeset papers, and what to do about each."""

import re

# Read as the plain character on the right. Each keeps its length, so places in the text hold.
_LOOKALIKES = {
    "∼˜～": "~",
    "−–‒－": "-",
    "×·⋅∗": "*",
    "÷∕": "/",
    "←＝≔": "=",
    "∣": "|",
    "ˆ": "^",
    "；": ";",
    "，": ",",
    "（": "(",
    "）": ")",
    "\u200b\u200c\u200d\u2060\ufeff\u00ad": " ",
    "\u2028\u2029\x85": "\n",
}
_PLAIN = str.maketrans({mark: plain for marks, plain in _LOOKALIKES.items() for mark in marks})
_OPERATORS = {"**": "^ ", "<-": "= ", "%*%": "@  "}


def plain(text: str) -> str:
    text = text.translate(_PLAIN)
    for written, meant in _OPERATORS.items():
        text = text.replace(written, meant)
    return text


_LOOP = "Remove the loop. The index i repeats a statement for each id, as in y_i ~ Normal(mu(t) + b_i, sigsq)."
_BLOCK = "Write the statements alone, with no blocks or declarations. Name other columns as in 'data age'."

# Tried on a line that does not parse: the pattern, the cause and the remedy.
_LINES = [
    (r"^\s*for\b\s*[(\w]", "there are no loops", _LOOP),
    (r"//|/\*", "a comment starts with '#'", "Write '#' before it."),
    (
        r"^\s*(transformed |generated )?(model|data|parameters|quantities|functions)\s*\{|^\s*with\b.*:\s*$",
        "there are no blocks",
        _BLOCK,
    ),
    (r"^\s*(real|int|vector|matrix|array|cov_matrix)\b\s*[<\[\w]", "variables are not declared", _BLOCK),
    (
        r"\btarget\s*\+=",
        "there is no 'target +='",
        "Write a log density as in 'density Name(x | a) = ...', and use it after '~'.",
    ),
    (
        r"\b(pm|pymc|dist|numpyro)\.\w+",
        "this is Python, not a spec",
        "Write a factor as in x ~ Normal(0, 1), with no prefix and no quoted name.",
    ),
    (
        r"\)\s*[TI]\s*[(\[]",
        "there is no truncation",
        "For a half-normal or half-Cauchy sd, give the variance a HalfT or HalfCauchy prior.",
    ),
    (r"[^\W\d]\.[^\W\d]", "a name cannot have a dot in it", "Use '_', as in sigsq_eps."),
    (r"\w'|\^\s*T\b|ᵀ", "there is no transpose", "Write an inner product as zeta_i @ psi(t)."),
]


def advice(line: str) -> tuple[int, int, str, str] | None:
    """The start and end of a known habit in a line, its cause and its remedy."""
    for pattern, cause, remedy in _LINES:
        if found := re.search(pattern, line.partition("#")[0][:1000]):
            return found.end() - len(found[0].lstrip()), found.end(), cause, remedy
    return None


_NORMAL = "Write Normal(mean, variance). Its second argument is a variance:"
_SAME = {
    "Bernoulli(p)": "dbern bernoulli",
    "Bernoulli(logistic(eta))": "bernoulli_logit bernoullilogit",
    "Binomial(n, p), with n first": "dbin dbinom binomial",
    "Binomial(n, logistic(eta))": "binomial_logit",
    "Poisson(mean)": "dpois poisson",
    "Poisson(exp(eta))": "poisson_log",
    "NegBinomial(mean, shape)": "dnegbin dnbinom neg_binomial_2 neg_binomial negativebinomial nb",
    "NegBinomial(exp(eta), shape)": "neg_binomial_2_log",
    "Gamma(shape, rate)": "dgamma gamma",
    "Gamma(1, rate)": "dexp exponential",
    "Beta(a, b)": "dbeta beta",
    "Beta(1, 1) for a probability, or HalfCauchy(A) for a variance": "dunif uniform",
    "InvGamma(a, b)": "inv_gamma inversegamma ig",
    "InvChiSq(kappa, lambda)": "inv_chi_square scaled_inv_chi_square",
    "InvWishart(df, S), on the covariance matrix": "dwish wishart inv_wishart inversewishart",
    "HuangWand(A), on the covariance matrix": "lkj lkj_corr lkj_corr_cholesky lkjcorr lkjcholeskycov",
    "StudentT(df, location, squared scale)": "dt student_t t",
    "sigsq ~ HalfCauchy(A), on the variance; for data, StudentT(1, location, squared scale)": "cauchy dcauchy",
    "sigsq ~ HalfT(df, A), on the variance; a large df is nearly half-normal": "halfnormal half_normal halfstudentt",
    "Normal(mean, Sigma), with a covariance matrix": "dmnorm multi_normal mvnormal mvn",
}
FRAGMENTS = {  # by their names in lower case
    "dnorm": f"{_NORMAL} for a precision tau, write 1 / tau.",
    **dict.fromkeys(("normal", "n", "gaussian", "norm"), f"{_NORMAL} for an sd s, write s^2."),
    **{name: f"Write {ours}." for ours, names in _SAME.items() for name in names.split()},
}
KEYWORDS = {  # each with the port that it is taken for, and the remedy
    **dict.fromkeys(
        ("sd", "sigma", "scale", "std"), ("variance", "It takes a variance, never an sd: write variance=s^2.")
    ),
    **dict.fromkeys(
        ("tau", "precision"), ("variance", "It takes a variance, never a precision: write variance=1 / tau.")
    ),
    **dict.fromkeys(("var", "cov"), ("variance", "Write variance=.")),
    **dict.fromkeys(("mu", "loc"), ("mean", "Write mean=.")),
}
FUNCTIONS = {
    **dict.fromkeys(("inv_logit", "invlogit", "ilogit", "expit", "plogis", "sigmoid"), "Write logistic(...)."),
    "logit": "Put the inverse link on the other side, as in Bernoulli(logistic(...)).",
    **dict.fromkeys(("pow", "square"), "Write a power with '^'."),
    **dict.fromkeys(("inprod", "dot_product", "dot", "sum"), "Write an inner product with '@'."),
    **dict.fromkeys(("ln", "log10", "log2", "log1p"), "Write it with log(...), the natural log."),
    **dict.fromkeys(("gammaln", "loggam", "loggamma"), "Write lgamma(...)."),
    **dict.fromkeys(("abs", "fabs"), "Write sqrt(x^2)."),
    **dict.fromkeys(("tan", "tanh"), "Write it with exp, sin and cos."),
}
