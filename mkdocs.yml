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
  - Start: [index.md, emulate.md, choosing.md, command-line.md, coming-from.md]
  - Emulate: [emulator.md, methods/scaled-vecchia.md, methods/local-svd.md, methods/thin-plate.md, methods/on-site.md, validation.md]
  - Calibrate and acquire: [calibration.md, methods/samplers.md, next-runs.md]
  - Run: [files.md, scale.md, deployment.md, troubleshooting.md]
  - Measured: [accuracy.md, methods/speed.md]
  - Look up: [reference.md, toolbox.md, methods/notation.md, methods/citations.md, architecture.md]
