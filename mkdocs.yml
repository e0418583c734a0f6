site_name: torchgp
site_description: Gaussian-process regression on PyTorch
strict: true
use_directory_urls: false  # So that site/index.html works straight from the disk.
exclude_docs: results/
hooks: [scripts/reference_pages.py]
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_section_style: list
            # A class documents the keywords that it passes on to its base, which its own signature lacks.
            docstring_options: {warnings: false, warn_unknown_params: false}

nav:
  - Start:
      - index.md
      - tutorial.md
      - choosing.md
      - auto.md
      - command-line.md
      - migrating.md
  - Build a model:
      - kernels.md
      - noise-and-transforms.md
      - counts.md
      - outputs.md
      - training.md
  - Use it:
      - posterior.md
      - validation.md
      - time-series.md
      - surrogates.md
      - botorch.md
      - sweeps.md
      - serving.md
  - Large data:
      - solvers.md
      - approximations.md
      - scaling.md
  - Gallery:
      - gallery.md
      - example-arm.md
      - example-diamonds.md
      - example-soil.md
      - example-co2.md
      - example-stock.md
      - example-molecules.md
      - example-crash.md
      - data.md
  - Reference:
      - reference.md
      - reference-kernels.md
      - reference-parts.md
      - configs.md
      - tables.md
      - model-files.md
      - reference-auto.md
      - reference-training.md
      - reference-solvers.md
      - reference-devices.md
      - reference-forecasts.md
      - reference-serving.md
      - book.md
      - architecture.md
  - benchmarks.md
