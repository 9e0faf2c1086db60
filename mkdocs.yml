site_name: cjax
site_dir: build/manual
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css:
  - tables.css
nav:
  - index.md
  - tutorial.md
  - commands.md
  - data.md
  - models.md
  - steps.md
  - heterogeneity.md
  - inference.md
  - saving.md
  - checks.md
  - fitness.md
  - sensitivity.md
  - demography.md
  - scale.md
  - performance.md
  - other-tools.md
  - maths.md
  - interface.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
