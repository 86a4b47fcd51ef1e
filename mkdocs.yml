site_name: Forecastle
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/generated.py
markdown_extensions:
  - pymdownx.superfences
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Tutorials:
      - tutorial-first-forecast.md
      - tutorial-covariates.md
      - tutorial-presets.md
  - How-to guides:
      - install.md
      - data.md
      - backtesting.md
      - explaining.md
      - report.md
      - totals.md
      - planning.md
      - monitoring.md
      - operations.md
      - service.md
      - scale.md
      - recipes.md
      - from-autogluon.md
  - Explanations:
      - presets.md
      - leaderboard.md
      - models.md
      - deep-models.md
      - priornet.md
      - diagnosis.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - api.md
      - cli.md
      - metrics.md
      - hyperparameters.md
      - compatibility.md
      - CHANGELOG.md
      - CONTRIBUTING.md
