# conda env create -f environment.yml, from the top of a checkout. The same bounds as pyproject.toml.
name: pulsebook
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - astropy>=8.0.3
  - ipywidgets>=8.1
  - joblib>=1.4
  - jupyterlab>=4.2
  - matplotlib>=3.9
  - numpy>=2.0
  - scipy>=1.14
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - pip
  - pip:
      - -e .[test]
