site_name: tucker_manifold
strict: true
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - events.md
  - series.md
  - command.md
  - model.md
  - glossary.md
  - geometry.md
  - minimize.md
  - solvers.md
  - networks.md
  - extending.md
  - families.md
  - own-family.md
  - losses.md
  - backends.md
  - parameters.md
  - inference.md
  - regression.md
  - structure.md
  - files.md
  - time.md
  - arrays.md
  - large-data.md
  - benchmarks.md
  - paper.md
  - limits.md
  - reference.md
  - changelog.md
  - contributing.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            members: false  # Each entry of the reference lists those that a user calls.
            heading_level: 3
            filters: ["!^_"]
extra_css: [tables.css]
