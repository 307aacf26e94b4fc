site_name: fedecg
site_description: Federated ECG arrhythmia detection with secure aggregation
copyright: fedecg is research software, not a medical device.
strict: true
use_directory_urls: false  # so that site/index.html opens without a server

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Notebook: source/examples/tour.ipynb.md
  - Guides:
      - simulation.md
      - deployment.md
      - privacy.md
      - classify.md
      - extending.md
  - Reference:
      - commands.md
      - settings.md
      - api.md
      - data.md
      - files.md
      - protocol.md
  - Evidence:
      - results.md
      - benchmarks.md
      - papers.md
  - Develop:
      - architecture.md
      - source/CONTRIBUTING.md
not_in_nav: /source/
exclude_docs: /hooks/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The site loads nothing from elsewhere. Fonts, repo_url, Mermaid and the offline plugin all would.
theme:
  name: material
  font: false
  icon:
    logo: material/heart-pulse
  favicon: source/clients/phone/static/icon.svg
  palette:
    primary: custom
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]

markdown_extensions:
  - def_list
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

hooks:
  - docs/hooks/reference.py
  - docs/hooks/repository.py
  - docs/hooks/wrapping.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/doctests.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            line_length: 80
            members_order: source
            group_by_category: false
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
