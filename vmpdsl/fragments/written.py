"""Built-in distributions that are only a formula. The compiler derives each one's fragment, as for a spec's own."""

from __future__ import annotations

from typing import ClassVar

from vmpdsl.fragments.base import Signature


class Written(Signature):
    """Its ports' kinds settle their defaults. It may have any class method of `Likelihood`, for its ports' links."""

    log_density: ClassVar[str]
    is_variant: ClassVar[bool] = False  # whether it serves only when a statement gives all its further keywords
