# From the checkout's root: rattler-build build --recipe conda --output-dir dist/conda
context:
  version: "0.1.0"

package:
  name: petsc-kktpc
  version: ${{ version }}

source:
  path: ..

build:
  number: 0
  script: ${{ PYTHON }} -m pip install . --no-deps --no-build-isolation --no-index
  python:
    entry_points:
      - kktpc = petsc_kktpc.cli:main

requirements:
  build:
    - ${{ compiler('c') }}
    - ${{ stdlib('c') }}
  host:
    - python
    - hatchling >=1.26
    - packaging
    - pip
  run:
    - python
    # Without the build string, the solver may choose a PETSc with complex scalars.
    - petsc >=3.18 *real*
    - petsc4py >=3.18
    - mpi4py >=3.1
    - numpy >=1.24
    - scipy >=1.10
    - threadpoolctl >=3.1

tests:
  - script:
      - kktpc doctor
      # The build goes on if the compiler fails, but this package must have the library.
      - python -c "from petsc_kktpc.runtime import kernels; assert kernels.is_compiled()"
      - kktpc solve examples/portfolio.qps
      - python examples/minimal.py
    files:
      source:
        - examples/minimal.py
        - examples/portfolio.qps

about:
  summary: Preconditioners for saddle-point systems in PETSc, and a convex QP solver built on them
  license: BSD-2-Clause
  license_file: LICENSE
