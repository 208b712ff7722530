"""Each spec in faulty/ has its exact message beside it. `make refresh` rewrites those messages."""

import codecs
import random
import re
from pathlib import Path

import pytest

import vmpdsl
from vmpdsl import library
from vmpdsl.compiler.driver import compile_source
from vmpdsl.language.source import Source

FAULTY = sorted(Path(__file__).with_name("faulty").glob("*.vmp"))


def message(path):
    with pytest.raises(vmpdsl.Error) as caught:
        compile_source(Source(path.name, path.read_text(encoding="utf-8")), {})
    return f"{caught.value}\n"


@pytest.mark.parametrize("path", FAULTY, ids=lambda path: path.stem)
def test_a_faulty_spec_gets_its_message(path):
    assert message(path) == path.with_suffix(".txt").read_text(encoding="utf-8")
    assert re.match(rf"{path.name}:\d+:\d+: .+\n    .*\n +\^+\n  \S", message(path))


PLAIN = "y_i ~ Normal(mu(t) - zeta_i @ psi(t), s^1 * 2)\nL = 2\n"


@pytest.mark.parametrize(
    "raw",
    [
        codecs.BOM_UTF8 + PLAIN.encode(),
        PLAIN.encode("utf-16"),
        codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
        PLAIN.replace("\n", "\r\n").encode(),
        PLAIN.replace("\n", "\r").encode(),
        PLAIN.replace("~", "∼").replace("-", "−").replace(" ", "\u00a0").replace("*", "×").encode(),
        PLAIN.replace("^", "**").replace("=", "<-").replace("@", "%*%").replace("_i", "[i]").encode(),
        f"# café\n{PLAIN}".encode("cp1252"),
    ],
)
def test_a_spec_means_the_same_however_it_was_typed(raw, tmp_path):
    (tmp_path / "model.vmp").write_bytes(raw)
    assert repr(vmpdsl.load(tmp_path / "model.vmp")) == repr(vmpdsl.compile(PLAIN))


def test_long_chains_compile():
    names = "\n".join(f"e{n + 1} = e{n} + 1" for n in range(2000))
    assert "e2000" in repr(vmpdsl.compile(f"e0 = mu(t)\n{names}\ny ~ Normal(e2000, s)"))
    priors = "\n".join(f"m{n} ~ Normal(m{n + 1}, 1)" for n in range(2000))
    assert "m2000" in repr(vmpdsl.compile(f"y ~ Normal(m0, 1)\n{priors}\nm2000 ~ Normal(0, 1)"))


@pytest.mark.parametrize(
    "text",
    [
        "y ~ Normal(mu(t), s)" + " " * 600_000,
        f"y ~ Normal({'(' * 5000}mu(t){')' * 5000}, s)",
        f"y ~ Normal({'-' * 5000}mu(t), s)",
        f"y ~ Normal(mu(t), {'2^' * 5000}2)",
        "e0 = mu(t) + t\n"
        + "\n".join(f"e{n + 1} = e{n} * exp(t) + e{n} * log(t + {n})" for n in range(60))
        + "\ny ~ Normal(e60, s)",
        "density D(x | v) = (((x + v + 1/v + log(v))^9)^9)^9; y ~ D(v); v ~ InvChiSq(1, 1)",
        "density D(x | v) = ((((2 * x)^99)^99)^99)^99 - v; y ~ D(v); v ~ Gamma(1, 1)",
        "density D(x | v) = exp(exp(exp(exp(exp(9))))) * x - v; y ~ D(v); v ~ Gamma(1, 1)",
        "density D(x | v) = sin(exp(exp(exp(5)))) * x - v; y ~ D(v); v ~ Gamma(1, 1)",
    ],
    ids=range(9),
)
def test_a_spec_past_a_limit_is_refused(text):
    with pytest.raises(vmpdsl.Error, match=r"^<spec>:\d+:\d+: "):
        vmpdsl.compile(text)


SEEDS = [re.sub("#.*", "", library.find(name).text) for name in library.models()] + [
    "y_i ~ FPCGaussianLik(nu, zeta_i, s); nu ~ FPCGaussianPen(a, b[1:L]); s ~ HalfT(3, A)",
    "density G(x | m, b) = -(x - m) / b - exp(-(x - m) / b) - log(b); y_i ~ G(mu(t) + zeta_i @ psi(t), 1)",
    "density P(x | a, v) = a * log(x) - log(v) - x / v; y ~ P(2, v); v ~ P(1, w); w ~ InvGamma(1, 1)",
]
WORDS = sorted(
    {word for text in SEEDS for word in re.findall(r"\w+|\S", text)}
    | {"1e308", "0", "\n", "∼", "\x00", "K", "pi", "lgamma", "Beta"}
)


def mutated(generator):
    words = re.findall(r"\w+|\n|\S", generator.choice(SEEDS))
    for _ in range(generator.choice([1, 1, 2, 4])):
        place = generator.randrange(len(words))
        alike = [
            word
            for word in (words if generator.random() < 0.6 else WORDS)
            if word[0].isalnum() == words[place][0].isalnum()
        ]
        words[place : place + 1] = generator.choice(
            [
                [],
                [generator.choice(alike)],
                [generator.choice(alike)],
                [words[place], generator.choice("+*/^@"), generator.choice(alike)],
            ]
        )
    return " ".join(words)


@pytest.mark.parametrize("seed", range(4))
def test_mutated_specs_raise_only_our_error(seed):
    generator, outcomes = random.Random(seed), set()
    for _ in range(500):
        try:
            vmpdsl.compile(mutated(generator))
            outcomes.add("compiled")
        except vmpdsl.Error as error:
            outcomes.add("refused" if re.match(r"<spec>:\d+:\d+: ", str(error)) else str(error))
    assert outcomes == {"compiled", "refused"}


if __name__ == "__main__":
    for faulty in FAULTY:
        faulty.with_suffix(".txt").write_text(message(faulty), encoding="utf-8")
