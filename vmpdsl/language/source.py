"""Places in a spec, and the errors that point at them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from vmpdsl.errors import Error

_SHOWN_WIDTH = 100
_SHOWN_FAULTS = 20


@dataclass(frozen=True)
class Source:
    name: str
    text: str = field(repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", self.text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n"))


@dataclass(frozen=True)
class Span:
    """The characters `start:end` of a source."""

    source: Source
    start: int
    end: int

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.start) + 1

    @property
    def column(self) -> int:
        return self.start - self.source.text.rfind("\n", 0, self.start)

    def __str__(self) -> str:
        return f"{self.source.name}:{self.line}:{self.column}"

    def marked(self) -> str:
        """The source line, with carets under this span."""
        offset = self.column - 1
        line = self.source.text[self.start - offset :].partition("\n")[0]
        skipped = max(0, offset - _SHOWN_WIDTH // 2) if len(line) > _SHOWN_WIDTH else 0
        line, offset = line[skipped : skipped + _SHOWN_WIDTH], offset - skipped
        line = "".join(c if c.isprintable() else " " for c in line).rstrip()
        width = max(1, min(self.end - self.start, len(line) - offset))
        return f"    {line}\n    {' ' * offset}{'^' * width}"


@dataclass(frozen=True)
class Diagnostic:
    span: Span
    cause: str
    remedy: str
    is_of_whole: bool = False  # whether it rests on what the rest of the spec lacks

    def __str__(self) -> str:
        return f"{self.span}: {self.cause}\n{self.span.marked()}\n  {self.remedy}"


class SpecError(Error):
    """One or more faults in a spec, in the order of its text."""

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = sorted(dict.fromkeys(diagnostics), key=lambda d: d.span.start)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        shown = [str(d) for d in self.diagnostics[:_SHOWN_FAULTS]]
        if len(self.diagnostics) > _SHOWN_FAULTS:
            shown.append(f"... and {len(self.diagnostics) - _SHOWN_FAULTS} more.")
        return "\n".join(shown)


def fault(span: Span, cause: str, remedy: str) -> SpecError:
    return SpecError([Diagnostic(span, cause, remedy)])


class Faults:
    """Gathers independent faults, so that they are reported together."""

    def __init__(self) -> None:
        self._found: list[Diagnostic] = []

    def add(self, span: Span, cause: str, remedy: str, is_of_whole: bool = False) -> None:
        self._found.append(Diagnostic(span, cause, remedy, is_of_whole))

    @contextmanager
    def gather(self) -> Iterator[None]:
        try:
            yield
        except SpecError as error:
            self._found.extend(error.diagnostics)

    def check(self) -> None:
        if self._found:
            raise SpecError(self._found)
