# From this folder: conda env create && conda activate clusterssd
name: clusterssd
channels:
  - conda-forge
dependencies:
  - python=3.11
  # Without a C++ compiler, PyTensor warns and NUTS is slow.
  - cxx-compiler
  - pip
  - pip:
      - --requirement requirements.lock
      - --editable .
