site_name: torchgl
site_dir: build/site
use_directory_urls: false
hooks:
  - docs/site_hooks.py
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight, toc.integrate]
extra_css:
  - docs/site.css
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "!extra_", "!^room$"]
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
not_in_nav: "*.py.md"
nav:
  - Overview: README.md
  - User guide:
      - docs/start.md
      - Tutorial: docs/tutorial.ipynb.md
      - docs/command.md
      - docs/choosing.md
      - docs/links.md
      - docs/gaps.md
      - docs/points.md
      - docs/latent.md
      - docs/training.md
      - docs/recipes.md
      - docs/pipelines.md
      - docs/scale.md
  - Reference:
      - docs/api.md
      - docs/reference.md
      - docs/files.md
      - docs/faults.md
  - Methods:
      - docs/method.md
      - docs/predictive.md
  - Benchmarks:
      - The paper's experiments: benchmarks/paper/README.md
      - Forecasts and links: docs/forecasting.md
      - Imputation: docs/filling.md
      - Speed and accuracy: docs/benchmarks.md
      - docs/data.md
  - Development:
      - CONTRIBUTING.md
      - Running the benchmarks: benchmarks/README.md
