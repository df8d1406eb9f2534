site_name: torch_ampd
theme: readthedocs
nav:
  - index.md
  - training.md
  - constraints.md
  - frameworks.md
  - compatibility.md
  - tensorboard.md
  - solving.md
  - fronts.md
  - method.md
  - adaptive-method.md
  - suite.md
  - validation.md
  - benchmarks.md
  - benchmark-tasks.md
  - api.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
