site_name: shine-deq
theme: readthedocs
nav:
  - index.md
  - layer.md
  - failures.md
  - compiling.md
  - methods.md
  - short-training.md
  - training.md
  - configs.md
  - data.md
  - own-models.md
  - clusters.md
  - trained-models.md
  - bilevel.md
  - migrating.md
  - benchmarks.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            show_root_heading: true
            show_source: false
            heading_level: 3
