site_name: tvtorch
theme:
  name: material
  font: false
nav:
  - index.md
  - photographs.md
  - science.md
  - solvers.md
  - operators.md
  - training.md
  - layers.md
  - devices.md
  - deconvnet.md
  - command.md
  - training-command.md
  - stored.md
  - porting.md
  - maths.md
  - benchmarks.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_", "!^extra_repr$"]
            inherited_members: true
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
markdown_extensions:
  - pymdownx.superfences
