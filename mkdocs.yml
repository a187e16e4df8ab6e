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
  - Start: [index.md, tutorial.md, choosing.md, command-line.md, coming-from.md]
  - Emulate: [emulator.md, scaled-vecchia.md, local-svd.md, thin-plate.md, on-site.md, validation.md]
  - Calibrate and acquire: [calibration.md, samplers.md, active-learning.md]
  - Run: [files.md, scale.md, deployment.md, troubleshooting.md]
  - Measured: [accuracy.md, performance.md]
  - Look up: [reference.md, toolbox.md, notation.md, citations.md, architecture.md]
