site_name: gnep_jax
site_description: Generalized Nash equilibria in JAX
site_dir: build/site
exclude_docs: _site/*.py*
watch: [README.md, CONTRIBUTING.md, gnep_jax, notebooks]
hooks: [docs/_site/pages.py]  # makes the home page, the notebooks' pages and the reference

nav:
  - Home: index.md
  - Learn:
      - installing.md
      - tutorial.md
      - gallery.md
      - mathematics.md
      - Notebooks:
          - notebooks/1-first-game.md
          - notebooks/2-the-paper.md
          - notebooks/3-many-equilibria.md
          - notebooks/4-sensitivity-and-design.md
          - notebooks/5-large-games.md
  - How to:
      - modelling.md
      - leaders.md
      - dynamic-games.md
      - large-games.md
      - statuses.md
      - verification.md
      - equilibria.md
      - sweeps.md
      - derivatives.md
      - plots.md
      - waiting.md
      - extending.md
      - other-tools.md
  - Reference:
      - interface.md
      - Functions and classes:
          - reference/games.md
          - reference/solving.md
          - reference/batches.md
          - reference/checks.md
          - reference/plot.md
          - reference/problems.md
      - solvers.md
      - test-games.md
      - file-format.md
      - benchmarks.md
      - glossary.md
  - Internals:
      - methods.md
      - checks.md
      - architecture.md
      - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # nothing is fetched from the network
  features: [content.code.copy, navigation.footer, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Dark theme}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Light theme}
extra_css: [_site/style.css]
extra: {polyfills: [_site/iframe-worker.js]}

markdown_extensions:
  - md_in_html
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - offline  # the pages also open as files
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/_site/docstrings.py]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_", "!^tree_"]
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
