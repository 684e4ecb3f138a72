site_name: peersim
strict: true
use_directory_urls: false   # so that site/index.html works with no server
hooks: [docs/hooks.py]
exclude_docs: |
  /hooks.py
  __pycache__/
watch: [README.md, peersim]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - fitting.md
      - tables.md
      - balance.md
      - replication.md
      - experiments.md
      - your-design.md
      - planning.md
      - long-runs.md
  - Explanation: [inference.md, sensitivity.md, method.md, performance.md, architecture.md]
  - Reference:
      - fit-reference.md
      - formulas.md
      - estimators.md
      - data-files.md
      - experiment-file.md
      - study-tables.md
      - statistics.md
      - store.md
      - api.md
      - upgrading.md
not_in_nav: |
  /configs/
  /results/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            # A pydantic model's parameters are in no signature.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
