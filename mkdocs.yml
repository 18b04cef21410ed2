site_name: riskset
site_description: Fast survival analysis on counting-process (start, stop] data
# The pages then open from the disk too.
use_directory_urls: false
strict: true
hooks: [scripts/site_pages.py]

theme:
  name: material
  font: false
  palette: { primary: blue grey }
  features: [content.code.copy, navigation.sections, search.highlight]

plugins:
  - search

markdown_extensions:
  - def_list
  - tables
  - pymdownx.superfences
  - toc: { permalink: true }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# scripts/site_pages.py adds the reference.
nav:
  - Home: index.md
  - Worked analyses: [trial.md, adam.md, register.md, external-validation.md]
  - Guide:
      - data.md
      - curves.md
      - cox.md
      - comparing.md
      - recurrent-events.md
      - multi-state.md
      - parametric.md
      - cohorts.md
      - risk-models.md
      - tables.md
      - plots.md
      - storage.md
      - scaling.md
      - translation.md
  - Evidence: [validation.md, methods.md, performance.md, limits.md]
  - Development: [changelog.md, architecture.md, contributing.md]
