"""Makes the manual from the repository's own Markdown, so that a link that works in one works in the other."""

import html
import re
from pathlib import Path

from mkdocs.structure.files import File

from vmpdsl.symbolic.mathml import converted

ROOT = Path(__file__).resolve().parents[2]
PATTERNS = ("README.md", "LICENSE", "docs/**/*.md", "docs/**/*.png", "tutorials/*.md", "tutorials/figures/*.png")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_files(files, config):
    for path in sorted(path for pattern in PATTERNS for path in ROOT.glob(pattern)):
        files.append(File(path.relative_to(ROOT).as_posix(), str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_content(content, **_):
    """Formulas become MathML, which a browser sets with no script or download."""

    def set_formula(found):
        tag, inside = found[1], converted(html.unescape(found[2]))
        return f'<{tag} class="formula"><math display="{"block" if tag == "div" else "inline"}">{inside}</math></{tag}>'

    return FORMULA.sub(set_formula, content)
