site_name: torch_ampd
theme: readthedocs
extra_css:
  - manual.css
nav:
  - Start:
      - index.md
      - tutorial.md
  - Guides to training:
      - training.md
      - balancer.md
      - weights.md
      - limits.md
      - new-data.md
      - constraints.md
      - report.md
      - tensorboard.md
      - troubleshooting.md
  - Guides to your setup:
      - hugging-face.md
      - trl.md
      - sentence-transformers.md
      - frameworks.md
      - distributed.md
      - measuring.md
      - sparse-embeddings.md
  - Guides to solving:
      - solving.md
      - solver-inputs.md
      - fronts.md
      - suite.md
  - Reference:
      - api.md
      - diagnostics.md
      - compatibility.md
      - upgrading.md
      - contributing.md
      - architecture.md
  - The method:
      - method.md
      - adaptive-method.md
  - Benchmarks:
      - benchmarks.md
      - limit-benchmarks.md
      - cost.md
      - solver-benchmarks.md
      - validation.md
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
