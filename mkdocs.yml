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
  - tutorial.md
  - Fitting data: [fitting.md, data-files.md, balance.md, inference.md, estimators.md]
  - Simulating: [experiments.md, your-design.md, planning.md, long-runs.md, store.md, replication.md]
  - Reference: [api.md, method.md, performance.md, architecture.md]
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
