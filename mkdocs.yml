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
  - Start:
      - install.md
      - quick-start.md
      - tutorial.md
      - from-autogluon.md
  - Guides:
      - data.md
      - diagnosis.md
      - leaderboard.md
      - backtesting.md
      - totals.md
      - planning.md
      - explaining.md
      - report.md
      - cli.md
      - operations.md
      - monitoring.md
      - service.md
      - scale.md
      - recipes.md
  - Models:
      - presets.md
      - models.md
      - priornet.md
      - deep-models.md
      - metrics.md
  - Reference:
      - api.md
      - hyperparameters.md
      - benchmarks.md
      - architecture.md
      - compatibility.md
      - CHANGELOG.md
      - CONTRIBUTING.md
