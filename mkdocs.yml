site_name: drpinn-fast
site_dir: out/site
use_directory_urls: false  # so that the pages open from disk
docs_dir: build/manual  # made by docs/gather.py
theme:
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  invalid_links: true
  invalid_link_anchors: true
markdown_extensions: [pymdownx.superfences, pymdownx.details]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
nav:
  - index.md
  - install.md
  - peers.md
  - gallery.md
  - Manual:
      - sets.md
      - constraints.md
      - intersections.md
      - solving.md
      - parabolic.md
      - choosing.md
      - files.md
  - Reference:
      - reference/sets.md
      - reference/programs.md
      - reference/problems.md
      - reference/training.md
      - reference/classical.md
      - reference/paper.md
  - Background:
      - method.md
      - reproduction.md
      - performance.md
      - architecture.md
