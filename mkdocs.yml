site_name: lowrank-jax
theme: readthedocs
nav:
  - Home: index.md
  - Start:
      - Will it help me?: gallery.md
      - Tutorial: tutorial.md
      - Solving to a tolerance: tolerance.md
      - Coming from another library: coming_from.md
  - Reference:
      - Dense fields: dense.md
      - Nonlinear fields and steppers: sampling.md
      - States, algebra and operators: fields.md
      - Options of solve: options.md
      - Gradients: gradients.md
      - Choosing an integrator: integrators.md
      - Stiff equations: stiff.md
      - Weights and invariants: weights.md
      - Tensor trains and trees: trees.md
      - Compiling and progress: compiling.md
      - Scaling up: scaling.md
      - Your own method: extend.md
      - Standard problems: problems.md
      - Plots: plots.md
      - Saved files: files.md
      - API: api.md
  - About:
      - Limits: limits.md
      - Benchmarks: benchmarks.md
  - For maintainers:
      - Mechanisms and thresholds: internals.md
      - How derivatives work: derivatives.md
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
