format: jb-book
root: book/welcome
parts:
  - caption: The paper, reproduced
    chapters:
      - file: notebooks/paper/example
      - file: notebooks/paper/theory
      - file: notebooks/paper/algorithm
      - file: notebooks/paper/low-icc
      - file: notebooks/paper/moderate-icc
      - file: notebooks/paper/high-icc
      - file: notebooks/paper/results
      - file: notebooks/paper/small-counts
  - caption: Your own trial
    chapters:
      - file: notebooks/extensions/one-trial
      - file: book/guide/templates
      - file: book/method
      - file: notebooks/checks/peers
      - file: notebooks/extensions/analysis-plan
      - file: book/guide/files
      - file: book/guide/real-trial
      - file: book/guide/long-runs
  - caption: Templates
    chapters:
      - file: notebooks/templates/parallel
      - file: notebooks/templates/counts
      - file: notebooks/templates/survival
      - file: notebooks/templates/co-primary
      - file: notebooks/templates/known-sites
      - file: notebooks/templates/stepped-wedge
      - file: notebooks/templates/several-arms
      - file: notebooks/templates/multilevel
      - file: notebooks/templates/longitudinal
      - file: notebooks/templates/assurance
      - file: notebooks/templates/own-posterior
      - file: notebooks/templates/analysis
  - caption: This book's extensions
    chapters:
      - file: notebooks/paper/extensions
      - file: notebooks/extensions/other-unknowns
      - file: notebooks/extensions/sliders
      - file: notebooks/extensions/platform
      - file: notebooks/extensions/borrowing
      - file: notebooks/extensions/dilution
      - file: notebooks/extensions/per-person
  - caption: How far to trust it
    chapters:
      - file: notebooks/checks/engines
      - file: notebooks/checks/anchors
      - file: notebooks/checks/averages
      - file: book/reference/limits
  - caption: Reference
    chapters:
      - file: book/reference/glossary
      - file: book/reference/api
      - file: book/reference/engines
      - file: book/reference/performance
      - file: book/reference/store-format
      - file: book/reference/contributing
      - file: book/reference/references
