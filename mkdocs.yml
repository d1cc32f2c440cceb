site_name: raidjax
site_description: A JAX simulator for adaptive incentive design
theme:
  name: material
  font: false
  features: [content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            heading_level: 3
            merge_init_into_class: true
            docstring_options: { warnings: false }
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Describe a problem: [specs.md, populations.md, roads.md, meters.md, tables.md, agents.md]
  - Study it: [best-prices.md, policies.md, suite.md, studies.md, rates.md, sensitivity.md]
  - Meet real agents: [field.md]
  - Add your own: [extending.md, environment.md]
  - Look up: [method.md, performance.md, architecture.md, api.md, changelog.md]
