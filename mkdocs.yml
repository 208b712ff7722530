site_name: vmpdsl
site_description: A small probabilistic language for Bayesian functional PCA by variational message passing
docs_dir: docs/site  # its hooks bring in the README, docs and tutorials from where they are
site_dir: build/manual
hooks: [docs/site/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
use_directory_urls: false  # so that it can be opened from a folder
strict: true
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
extra_css: [manual.css]

theme:
  name: material
  font: false
  palette: {primary: indigo}
  features: [navigation.tabs, navigation.footer, navigation.indexes, content.code.copy, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: alphabetical
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}

markdown_extensions:
  - md_in_html
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

nav:
  - Home: README.md
  - Tutorials:
      - tutorials/README.md
      - tutorials/01-first-fpca.md
      - tutorials/02-the-elbo.md
      - tutorials/03-vmp-by-hand.md
      - tutorials/04-factor-graphs.md
      - tutorials/05-gaussian-mixture.md
      - tutorials/06-penalized-splines.md
      - tutorials/07-the-paper.md
      - tutorials/08-mean-field.md
      - tutorials/09-covariates.md
      - tutorials/10-variants.md
      - tutorials/11-own-fragment.md
  - How to:
      - docs/how-to/index.md
      - docs/how-to/own-curves.md
      - docs/how-to/groups.md
      - docs/how-to/predict.md
      - docs/how-to/clusters.md
      - docs/how-to/compare.md
      - docs/how-to/teach.md
      - docs/coming-from.md
  - Gallery: docs/models.md
  - Reference:
      - docs/usage.md
      - docs/language.md
      - docs/data.md
      - docs/answers.md
      - docs/reading-results.md
      - docs/saving.md
      - docs/fragments.md
  - API:
      - docs/api/index.md
      - docs/api/models.md
      - docs/api/fits.md
      - docs/api/plots.md
      - docs/api/modules.md
  - Method:
      - docs/method.md
      - docs/evidence.md
      - docs/performance.md
      - docs/thresholds.md
      - docs/architecture.md
