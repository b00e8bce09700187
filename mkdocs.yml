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
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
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
            docstring_options: # arguments may share a line
              {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - tutorial.md
  - gallery.md
  - How to:
      - choosing.md
      - models.md
      - densities.md
      - averages.md
      - transients.md
      - escape.md
      - reset.md
      - spectra.md
      - transport.md
      - sweeps.md
      - records.md
      - fitting.md
      - jax.md
      - batch.md
      - files.md
      - pitfalls.md
  - Methods:
      - direct.md
      - sampling.md
      - neural.md
      - rates.md
      - kernels.md
  - Reference:
      - api.md
      - reference.md
      - benchmarks.md
      - paper.md
      - architecture.md
      - CONTRIBUTING.md
