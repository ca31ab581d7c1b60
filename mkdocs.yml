site_name: torchgl
site_dir: build/site
use_directory_urls: false
hooks:
  - docs/site_hooks.py
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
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
  - Use it:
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
  - Look it up:
      - docs/api.md
      - docs/reference.md
      - docs/files.md
      - docs/faults.md
  - How it works:
      - docs/method.md
      - docs/predictive.md
      - docs/forecasting.md
      - docs/filling.md
      - docs/benchmarks.md
      - docs/data.md
  - Work on it:
      - CONTRIBUTING.md
      - benchmarks/README.md
      - benchmarks/paper/README.md
