site_name: vujax
site_description: U-gradients, U-Hessians and Newton-fast solvers for JAX functions with kinks
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
nav:
  - Start: index.md
  - The ideas: ideas.md
  - Which tool: choosing.md
  - How to:
      - decompose.md
      - tracing.md
      - nested.md
      - subgradients.md
      - second-order.md
      - minimize.md
      - training.md
      - worst-case.md
      - batches.md
      - jax.md
      - extending.md
  - Look up:
      - outer-functions.md
      - limits.md
      - benchmarks.md
      - paper.md
      - reference.md
      - architecture.md
