site_name: torch_ampd
theme: readthedocs
nav:
  - index.md
  - Training:
      - training.md
      - balancer.md
      - weights.md
      - measuring.md
      - limits.md
      - new-data.md
      - constraints.md
      - report.md
      - tensorboard.md
      - troubleshooting.md
  - Where it runs:
      - frameworks.md
      - hugging-face.md
      - distributed.md
      - sparse-embeddings.md
      - compatibility.md
  - Solving:
      - solving.md
      - solver-inputs.md
      - fronts.md
      - suite.md
  - Measurements:
      - benchmarks.md
      - cost.md
      - limit-benchmarks.md
      - solver-benchmarks.md
      - validation.md
  - Reference:
      - api.md
      - method.md
      - adaptive-method.md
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
