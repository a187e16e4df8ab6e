site_name: torchfgp
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions: [admonition, pymdownx.superfences]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tasks:
      - emulate.md
      - validation.md
      - calibrate.md
      - verdicts.md
      - fields.md
      - noisy.md
      - next-runs.md
      - programs.md
      - extending.md
      - choosing.md
  - Running:
      - command-line.md
      - files.md
      - deployment.md
      - troubleshooting.md
      - coming-from.md
  - Methods:
      - methods/emulator.md
      - methods/network.md
      - methods/levels.md
      - methods/likelihood.md
      - methods/samplers.md
      - methods/acquisition.md
      - methods/scaled-vecchia.md
      - methods/local-svd.md
      - methods/thin-plate.md
      - methods/on-site.md
      - methods/accuracy.md
      - methods/speed.md
  - Look up:
      - reference.md
      - toolbox.md
      - methods/saved-files.md
      - methods/notation.md
      - methods/citations.md
      - architecture.md
