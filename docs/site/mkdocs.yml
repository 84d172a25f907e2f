# Build with: mkdocs build --strict --config-file docs/site/mkdocs.yml
site_name: jaxde
site_description: Global optimization by differential evolution, in pure functional JAX
docs_dir: ..
site_dir: ../../build/docs
exclude_docs: |
  /site/*
  !/site/style.css
# Links then work in a browser without a server.
use_directory_urls: false
hooks: [hooks.py]
extra_css: [site/style.css]
extra:
  # hooks.py writes this file, so that the search needs no server either.
  polyfills: [search/worker.js]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # The site loads nothing from other hosts.
  font: false
  icon: { logo: material/chart-scatter-plot }
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: teal
      toggle: { icon: material/weather-night, name: Use dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal
      toggle: { icon: material/weather-sunny, name: Use light colours }

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.magiclink
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search:
      # Dots, underscores and brackets end a word too, so that `hypervolume` finds `analysis.hypervolume(...)`.
      separator: '[\s\-,:=()\[\]_]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            extensions: [hooks.py:Docstrings]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false

nav:
  - Start:
      - Home: index.md
      - tutorial.md
      - examples.md
      - glossary.md
  - Guides:
      - Solving a problem:
          - running.md
          - problems.md
          - constraints.md
          - simulators.md
          - tuning.md
          - large.md
          - fitting.md
          - minima.md
          - pareto.md
          - gradients.md
          - scipy.md
      - Methods:
          - choosing.md
          - algorithms.md
          - initializers.md
          - composing.md
          - extending.md
      - Comparing methods:
          - benchmarks.md
          - studies.md
          - analysis.md
  - Results:
      - quality.md
      - speed.md
      - audit.md
      - The four papers:
          - Overview: papers/README.md
          - papers/cide.md
          - papers/ar.md
          - papers/center.md
          - papers/code.md
          - papers/future.md
  - Reference:
      - All public names: reference.md
      - API:
          - api/solving.md
          - api/problems.md
          - api/algorithms.md
          - api/initializers.md
          - api/benchmarks.md
          - api/studies.md
          - api/analysis.md
          - api/extending.md
      - study-format.md
      - architecture.md
      - bibliography.md
