site_name: lowrank-jax
theme: readthedocs
nav:
  - Home: index.md
  - From a dense program: dense.md
  - Stating a problem: fields.md
  - Choosing an integrator: integrators.md
  - Stiff equations: stiff.md
  - Tensor trains and trees: trees.md
  - Gradients: gradients.md
  - Scaling up: scaling.md
  - Your own method: extend.md
  - Standard problems: problems.md
  - Plots: plots.md
  - Saved files: files.md
  - Limits: limits.md
  - API reference: api.md
  - Benchmarks: benchmarks.md
markdown_extensions: [tables, fenced_code]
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
            merge_init_into_class: true
            filters: ["!^_"]
