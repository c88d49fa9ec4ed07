# Links to the PETSc that python3's petsc4py uses: a program and its embedded Python must share one.
PETSC := $(shell python3 -c 'import petsc4py; print("{PETSC_DIR}/{PETSC_ARCH}".format(**petsc4py.get_config()))')
PKG_CONFIG := PKG_CONFIG_PATH=$(PETSC)/lib/pkgconfig pkg-config

CC = mpicc
CFLAGS = -O2 -Wall -I$(PETSC)/include $(shell $(PKG_CONFIG) --cflags PETSc)
LDLIBS = -L$(PETSC)/lib -Wl,-rpath,$(PETSC)/lib $(shell $(PKG_CONFIG) --libs PETSc) -lm

sequence: sequence.c

clean:
	$(RM) sequence
.PHONY: clean
