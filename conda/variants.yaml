# rattler-build reads this beside the recipe, and builds one package for each Python.
python:
  - "3.12"
# The oldest system that the compiled library runs on.
c_stdlib:
  - if: linux
    then: sysroot
  - if: osx
    then: macosx_deployment_target
c_stdlib_version:
  - if: linux
    then: "2.17"
  - if: osx
    then: "11.0"
