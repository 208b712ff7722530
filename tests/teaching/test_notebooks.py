"""The lexer, and the %%vmp cell."""

import pytest
from IPython.core.error import UsageError
from IPython.core.interactiveshell import InteractiveShell
from pygments.lexers import get_lexer_by_name, get_lexer_for_filename
from pygments.token import Comment, Error, Keyword, Name

from vmpdsl import library


def test_pygments_finds_the_lexer_and_it_knows_every_character_of_the_library():
    lexer = get_lexer_for_filename("mine.vmp")
    for text in [
        *(library.find(name).text for name in library.models()),
        "yᵢ ∼ Normal(μ(t) − 1e-3 × ζᵢ %*% ψ(t), σ²_ε)\n",
    ]:
        kinds, pieces = zip(*lexer.get_tokens(text), strict=True)
        assert "".join(pieces) == text and Error not in kinds
    kinds = {
        text: kind for kind, text in get_lexer_by_name("vmp").get_tokens("data n # trials\ny ~ Poisson(exp(f(t)))")
    }
    expected = {
        "data": Keyword,
        "# trials": Comment.Single,
        "Poisson": Name.Class,
        "exp": Name.Builtin,
        "f": Name.Function,
    }
    assert kinds.items() >= expected.items()


def test_a_vmp_cell_compiles_a_model_and_shows_it(tmp_path):
    shell = InteractiveShell(ipython_dir=str(tmp_path))
    shell.run_line_magic("load_ext", "vmpdsl")
    spec = "y_i ~ Normal(mu(t) + zeta_i @ psi(t), s)"
    assert shell.run_cell_magic("vmp", "", spec) is shell.user_ns["model"]
    shell.run_cell_magic("vmp", "mine L = 2", spec)
    assert "zeta_i[1:2]" in repr(shell.user_ns["mine"])
    shown, _ = shell.display_formatter.format(shell.user_ns["mine"].explain())
    assert "$$" in shown["text/markdown"] and shown["text/plain"].startswith("The model\n")
    with pytest.raises(UsageError, match="<spec>:1:5: "):
        shell.run_cell_magic("vmp", "", "y ~ Nromal(0, 1)")
    with pytest.raises(UsageError, match="not a number"):
        shell.run_cell_magic("vmp", "L=two", spec)
