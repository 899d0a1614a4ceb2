# conda env create -f environment.yml && conda activate rsr-pyomo
name: rsr-pyomo
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14
  - ipopt
  - pip
  - pip:
      - idaes-pse
      - -e .[test]
