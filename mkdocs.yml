site_name: sistercube
site_description: Uncertainty bands for hydrological predictions
use_directory_urls: false
exclude_docs: tools/
extra_css: [docs/site.css]
hooks: [docs/tools/site_hooks.py]

theme:
  name: material
  font: false # Nothing comes from the network.
  palette: { primary: blue grey, accent: blue }
  icon: { logo: material/waves }
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            members_order: source
            line_length: 80

# Paths are from the repository's root: see docs/tools/site_hooks.py.
nav:
  - Home: README.md
  - Tutorial: docs/tutorial.md
  - Tasks:
      - A river: docs/one-river.md
      - Your own simulations: docs/own-simulations.md
      - Forecasts: docs/forecasts.md
      - A region or a grid: docs/regions.md
      - Volumes and peaks: docs/traces.md
      - A cluster: docs/clusters.md
      - Examples and notebooks: docs/examples.md
  - Explanations:
      - The method: docs/method.md
      - Sisters: docs/sisters.md
      - Error models: docs/error-models.md
      - Unusual input: docs/findings.md
      - Scores: docs/scores.md
      - The report and plots: docs/report.md
      - Glossary: docs/glossary.md
  - Reference:
      - Public names: docs/reference.md
      - Python: docs/api.md
      - Command line: docs/commands.md
      - Input files: docs/input.md
      - Output files: docs/output.md
      - Upgrading: docs/upgrading.md
  - Measurements:
      - Forty rivers: docs/rivers.md
      - Skill: docs/skill.md
      - The paper's tables: docs/reproduction.md
      - Speed and memory: docs/performance.md
      - Rerunning them: benchmarks/README.md
  - Developing:
      - Contributing: CONTRIBUTING.md
      - Architecture: docs/architecture.md
      - The solver: docs/solver.md
