site_name: torchstable
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
hooks: [.ci/site.py]
validation:
  anchors: warn
  omitted_files: warn
not_in_nav: /benchmarks/
nav:
  - Start: README.md
  - Tasks:
      - classify.md
      - regress.md
      - segment.md
      - online.md
      - drift.md
      - select.md
      - layers.md
      - recipes.md
      - deploy.md
  - Background:
      - guarantees.md
      - choosing.md
      - performance.md
      - cuda.md
      - architecture.md
  - Reference:
      - inputs.md
      - glossary.md
      - paper.md
      - api.md
      - contributing.md
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [.ci/docstrings.py]
            docstring_options:
              # A Returns section is one paragraph, however many lines it takes.
              returns_multiple_items: false
              returns_named_value: false
              warnings: false
            filters: ["!^_", "!^extra_repr$", "!^train$"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
