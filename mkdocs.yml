site_name: nda
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tutorials: [embedder.md, own-model.md, pypsa.md, history.md, planner.md, researcher.md]
  - Guides: [policy.md, cuts.md, extending.md, long-runs.md]
  - Reference: [reference.md, api.md, formats.md]
  - Background: [theory.md, method.md, model.md, figures.md, bibliography.md]
  - Development: [architecture.md, contributing.md]
