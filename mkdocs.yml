site_name: jaxrates
site_description: Short-rate models in JAX
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site also opens from a folder, with no server
exclude_docs: |
  *.py
  __pycache__/
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
hooks: [docs/site/pages.py, docs/site/mathematics.py, docs/site/cross_links.py]
watch: [README.md, CONTRIBUTING.md, examples, jaxrates]
extra_css: [site/style.css]

theme:
  name: material
  font: false  # the reader's own fonts, so that a page fetches nothing
  icon: {logo: material/chart-bell-curve-cumulative}
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - navigation.top
    - search.highlight
    - search.suggest
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      accent: deep orange
      toggle: {icon: material/weather-night, name: Switch to dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      accent: deep orange
      toggle: {icon: material/weather-sunny, name: Switch to light}

plugins:
  - search:
      separator: '[\s\-,.:;=()\[\]"/]+'  # with the dot, so that "Swap" finds jaxrates.Swap
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/public_api.py]
            docstring_section_style: list
            heading_level: 3
            line_length: 84
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

markdown_extensions:
  - admonition
  - attr_list
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.details
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.quotes: {callouts: true}  # "> [!NOTE]", which GitHub shows too
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/index.md
      - tutorials/first-price.md
      - tutorials/optax-fit.md
      - tutorials/quotes-to-hedge.md
      - tutorials/book-risk.md
      - tutorials/term-premia.md
      - tutorials/your-own-model.md
  - Pricing:
      - Basics: [concepts.md, curves.md, pricing.md, early-exercise.md, structured-notes.md, greeks.md, notebooks.md]
      - Dated trades: [dates.md, dated-bonds.md, swaps.md, caps-and-futures.md]
  - Models: [models.md, several-factors.md, term-premia.md, lower-bound.md, your-own-model.md]
  - Engines: [engines.md, closed-forms.md, backward-induction.md, quadrature.md, finite-differences.md, trees.md, simulation.md, monte-carlo.md]
  - Fits:
      - To today's market: [calibration.md, option-market.md, training.md]
      - To history: [estimation.md, panels.md, acm.md]
  - Books and files:
      - Risk: [books.md, quotes.md, market-risk.md, scale.md]
      - Exposure: [values-along-paths.md, exposure.md, market-exposure.md]
      - Files: [command-line.md, files.md, trades.md, netting-sets.md, saved-models.md, output-files.md]
  - API reference:
      - reference/index.md
      - reference/curves.md
      - reference/models.md
      - reference/several-factors.md
      - reference/your-own-model.md
      - reference/dynamics.md
      - reference/instruments.md
      - reference/dates.md
      - reference/pricing.md
      - reference/engines.md
      - reference/simulation.md
      - reference/calibration.md
      - reference/estimation.md
      - reference/books.md
      - reference/markets.md
      - reference/files.md
      - reference/utilities.md
  - Help: [questions.md, limits.md, glossary.md, examples.md, from-quantlib.md, literature.md, bibliography.md]
  - About: [performance.md, benchmark.md, architecture.md, contributing.md]  # and CHANGELOG.md, by docs/site/pages.py
