site_name: pfp-jax
site_description: Time-periodic densities of periodically forced SDEs, in JAX
strict: true
exclude_docs: /site/*.py
hooks: [docs/site/pages.py]
extra_css: [site/style.css]
extra:
  polyfills: [site/iframe-worker.js] # by this name it replaces one that the theme would download
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false # nothing is fetched from elsewhere
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false # arguments may share a line
            docstring_section_style: list
            extensions: [docs/site/shared_lines.py]
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_symbol_type_toc: true
            show_source: false
nav: # the hooks add a page for each section of api.md
  - Home: index.md
  - Tutorial: tutorial.md
  - gallery.md
  - How to:
      - models.md
      - densities.md
      - transients.md
      - escape.md
      - spectra.md
      - fitting.md
      - sweeps.md
      - jax.md
      - batch.md
      - pitfalls.md
  - Methods:
      - choosing.md
      - direct.md
      - sampling.md
      - neural.md
      - rates.md
      - kernels.md
  - Reference:
      - api.md
  - More:
      - files.md
      - benchmarks.md
      - paper.md
      - architecture.md
      - CONTRIBUTING.md
