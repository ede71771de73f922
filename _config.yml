title: Sizing Bayesian cluster trials
author: The clusterssd developers
copyright: "2026"

only_build_toc_files: true
# Without these patterns Sphinx walks the virtual environment.
exclude_patterns: [".*", "**/.*", "book/_static"]

execute:
  # On its own, the cache would not notice a change in the package. tools/build_book.py checks it first, and
  # then turns it on.
  execute_notebooks: force
  timeout: 3600
  # The build runs with warnings as errors, so anything written to stderr fails it.
  stderr_output: warn

parse:
  myst_enable_extensions: [amsmath, attrs_block, colon_fence, deflist, dollarmath, substitution]

bibtex_bibfiles: [book/references.bib]

html:
  favicon: book/_static/favicon.svg

# The default is Jupyter Book's own repository.
repository:
  url: ""

sphinx:
  local_extensions:
    book_downloads: tools
    book_signatures: tools
  recursive_update: true
  config:
    # Listed in full to leave out Jupyter Book's Thebe, whose script throws an error on every page.
    extensions:
      - book_downloads
      - book_signatures
      - jupyter_book
      - myst_nb
      - sphinx-mathjax-offline
      - sphinx.ext.autodoc
      - sphinx.ext.napoleon
      - sphinx_book_theme
      - sphinx_comments
      - sphinx_copybutton
      - sphinx_design
      - sphinx_external_toc
      - sphinx_togglebutton
      - sphinxcontrib.bibtex
    language: en
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_js_files: [book.js]
    html_context:
      default_mode: auto
    html_theme_options:
      # The sidebar has a search button already.
      navbar_persistent: []
    bibtex_reference_style: author_year
    bibtex_default_style: plain
    myst_heading_anchors: 3
    nb_execution_show_tb: true
    nb_merge_streams: true
    # The build is offline, so other projects' types cannot be linked: show types as plain text.
    autodoc_typehints: none
    autodoc_member_order: bysource
    autodoc_preserve_defaults: true
    napoleon_attr_annotations: false
    napoleon_google_docstring: false
    napoleon_use_ivar: true
    napoleon_use_param: false
    napoleon_use_rtype: false
    # Attribute types and "Raises" sections become links all the same.
    nitpick_ignore_regex:
      - ["py:(class|exc|obj)", "(?!clusterssd\\.).*"]
