# The manual as a site, which loads nothing from other hosts. `make docs` builds it into site/.
site_name: Kermack
site_description: Compartmental epidemic modelling
use_directory_urls: false
exclude_docs: /tools/

theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/tools/hooks.py]
watch: [README.md, src]

markdown_extensions:
  - admonition
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 1
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

# The hooks make index.md from the README, and add a page for each public name.
nav:
  - Start:
      - Kermack: index.md
      - Tutorial: tutorial.md
      - Commands: commands.md
      - Python: python.md
      - Glossary: glossary.md
      - Limits: limits.md
  - Data:
      - Reading data: data.md
      - Counts and repairs: repairs.md
  - Models:
      - Study files: study-file.md
      - Ages and regions: strata.md
      - Catalogue: catalogue.md
      - Importing SBML: sbml.md
      - Simulation: simulate.md
      - Analysis: analysis.md
  - Fits and forecasts:
      - Inference: inference.md
      - Pooling: pooling.md
      - Results: results.md
      - Reading a report: reports.md
      - When a fit fails: troubleshooting.md
      - Automatic forecasts: forecast.md
      - Backtests: backtest.md
      - Seasonal forecasts: seasonal.md
      - Nowcasts: nowcast.md
      - Forecast hubs: hubs.md
      - Phases: phases.md
      - Statistical models: statistics.md
      - Kinds of interval: intervals.md
  - Interventions:
      - Scenarios: scenarios.md
      - Optimal control: optimize.md
  - The project:
      - Clusters: cluster.md
      - Validation: validation.md
      - Benchmarks: benchmarks.md
      - Contributing: contributing.md
      - Extending: extending.md
