site_name: coagent-rllib
theme: {name: readthedocs, highlightjs: false}
use_directory_urls: false  # so that the site also opens from a folder
nav:
  - index.md
  - tutorial.md
  - Guides: [networks.md, hardware.md, simulators.md, teams.md, rllib.md, experiments.md, troubleshooting.md]
  - Reference: [reference.md, upgrading.md]
  - Theory and results: [theory.md, results.md]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., envs]
          options: {heading_level: 3, members: false, show_root_heading: true, show_source: false, show_bases: false}
