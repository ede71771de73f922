# From this folder: conda env create && conda activate clusterssd
name: clusterssd
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --requirement requirements.lock
      - --editable .
