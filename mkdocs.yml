site_name: torchmix
site_description: Differentiable mixture models on manifolds, in PyTorch
exclude_docs: /theme/*.py
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/theme/docstrings.py]
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: public
            heading_level: 1
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/topics.md
      - tutorials/head.md
      - tutorials/posterior.md
      - tutorials/outputs.md
  - Guide:
      - choosing.md
      - embeddings.md
      - batches.md
      - distributions.md
      - manifolds.md
      - training.md
      - regression.md
      - recipes.md
      - scaling.md
      - saving.md
  - Background:
      - models.md
      - network.md
      - benchmarks.md
      - architecture.md
      - format.md
  - Reference:
      - reference/estimators.md
      - reference/functional.md
      - reference/families.md
      - reference/distributions.md
      - reference/nn.md
      - reference/heads.md
      - reference/regression.md
      - reference/manifolds.md
      - reference/special.md
      - reference/data.md
      - reference/plot.md
      - reference/exceptions.md
