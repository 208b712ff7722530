"""Chooses the letters that a derivation needs, so that none is also one of the user's names."""

from __future__ import annotations

from itertools import count

from vmpdsl.compiler.spec import Spec
from vmpdsl.symbolic import typeset

ROW, EACH, CLASS = "r", "l", "c"  # what a formula may vary with, beside the plates: a row, an element and a class

# Each role's letters, the usual one first. Earlier roles choose first.
ROLES = {
    "q": "q Q",
    "factor": "p f F",
    "message": "eta omega chi",
    ROW: "r s e",
    EACH: "l e d",
    CLASS: "g h e",
    "units": "n M U",
    "rows": "T M J",
    "design matrix": "C X D",
    "coefficient matrix": "V B U",
    "stacked coefficients": "nu vartheta",
    "products": "H G J",
    "cross products": "h o d",
    "squares": "R Y Z",
    "size": "K J M",
    "identity": "I J",
    "line": "beta gamma alpha",
    "bends": "u v o",
    "design": "x d e",
    "other design": "z d e",
    "coefficients": "theta gamma phi",
    "scores": "xi upsilon phi",
    "predictor": "f g rho",
    "precision": "w omega tau",
    "pull": "s d e",
    "precisions": "W Omega",
    "other element": "m o e",
    "spread": "delta tau iota",
    "probability": "pi rho phi",
    "deviation": "d e epsilon",
    "covariance": "S Sigma Lambda",
    "roughness": "D G Delta",
    "process size": "P J O",
    "inverse correlation": "Q Omega Lambda",
    "slope": "gamma tau iota",
    "bend": "chi upsilon iota",
}


class Letters:
    """A letter is a name as a spec would have it, such as C or eta."""

    def __init__(self, spec: Spec) -> None:
        plates = "".join(own.plates for own in spec.variables.values())
        plates += "".join(own.draw.target.plates for own in spec.statements)
        self._taken = {typeset.head(name) for name in (*spec.names, *spec.columns, *plates)}
        self.has_plates = bool(plates)
        roles = ROLES if plates else ROLES | {ROW: "i r s", "units": "U", "rows": "n M J"}
        self._users = frozenset(self._taken)
        self._chosen = {role: self._free(letters.split()) for role, letters in roles.items()}

    def _free(self, letters: list[str]) -> str:
        doubled = (letters[0] * n for n in count(2))
        free = (own for choices in (letters, doubled) for own in choices if typeset.head(own) not in self._taken)
        self._taken.add(typeset.head(letter := next(free)))
        return letter

    def __getitem__(self, role: str) -> str:
        return self._chosen[role]

    def indices(self, scope: str) -> list[str]:
        """How each of some indices is shown. A plate's is the user's own."""
        return [self._chosen.get(index, index) for index in scope]

    def parameters(self, *choices: str) -> list[str]:
        """For a q's parameters, which last for a few lines: the first set of letters that is not the user's."""
        sets = (own.split() for own in (*choices, "kappa lambda", "A B", "Phi Psi"))
        free = (own for own in sets if self._users.isdisjoint(map(typeset.head, own)))
        return next(free, None) or [self._free(["a"]), self._free(["b"])]
