site_name: shine-deq
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from the web. Pygments colours the code instead.
markdown_extensions:
  - codehilite: {noclasses: true, guess_lang: false}
extra_css: [style.css]
nav:
  - index.md
  - Learn:
      - tutorial.md
      - concepts.md
      - cells.md
  - The layer:
      - layer.md
      - methods.md
      - short-training.md
      - preconditioner.md
      - compiling.md
      - looped-models.md
      - sequences.md
      - bilevel.md
  - Training:
      - training.md
      - configs.md
      - data.md
      - segmentation.md
      - own-models.md
      - gpus.md
      - cuda-graphs.md
      - clusters.md
      - comparing.md
      - trained-models.md
  - Help:
      - troubleshooting.md
      - warnings.md
      - failures.md
      - migrating.md
  - Reference:
      - guarantees.md
      - config-keys.md
      - api.md
      - benchmarks.md
      - contributing.md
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
