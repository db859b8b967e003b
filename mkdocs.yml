site_name: spatialri
site_description: The spatial ecology of reproductive interference
copyright: The spatialri developers, under the MIT licence
use_directory_urls: false  # So that site/index.html also works from a folder.

theme:
  name: material
  font: false  # Web fonts would be fetched from outside.
  palette:
    primary: blue grey
    accent: blue
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - Start:
      - Overview: index.md
      - Install: install.md
      - Tutorial: tutorial.md
      - The papers' figures: gallery-papers.md
      - Gallery: gallery.md
  - Running:
      - Commands: commands.md
      - Scenario files: scenarios.md
      - Results: results.md
      - Step by step: simulation.md
      - The report: report.md
      - Pictures and movies: pictures.md
      - Notebooks: notebooks.md
  - Models:
      - Published models: catalogue.md
      - Terms: terms.md
      - Your own term: own-term.md
      - Life cycles: life-cycles.md
      - Hybrids: hybrids.md
      - Traits that evolve: traits.md
      - Seasons and calendar years: time.md
      - Generations and dispersal: generations.md
      - Noise and replicates: noise.md
  - Landscapes:
      - Lines and rectangles: space.md
      - Maps and layers: landscapes.md
      - Map files: map-files.md
      - Habitat and edges: edges.md
      - Initial states: starts.md
      - Introductions and removals: events.md
  - Analyses:
      - Does space change the answer?: compare.md
      - Sweeps: sweeps.md
      - Equilibria: equilibria.md
      - Coexistence theory: theory.md
      - Fronts: fronts.md
      - Steady patterns: patterns.md
      - Does segregation last?: segregation.md
      - Thresholds and pinning: thresholds.md
  - Reference:
      - What works with what: support.md
      - Validation: validation.md
      - Numerical methods: numerics.md
      - Performance: performance.md
      - py-pde: py-pde.md
      - API: api.md
      - Architecture: architecture.md
      - Contributing: contributing.md
