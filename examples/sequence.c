static char help[] = "Solves a sequence of shuffled KKT systems. Options choose the solver.\n\
  -m <constraints>  -steps <systems>\n\n";

/* K = [H A'; A 0], with 2m primal unknowns. H is tridiagonal, and a few entries of its diagonal
   grow from step to step, as in an interior-point method. This is plain PETSc code: it names no
   solver and does not say which unknown is which. */
#include <petscksp.h>

/* A permutation that scatters neighbours: it maps i to a multiple of a prime, modulo the size. */
static PetscInt Shuffled(PetscInt i, PetscInt size)
{
  const PetscInt64 prime = 2147483647;
  return (PetscInt)((prime * (i + 1)) % size);
}

/* Sets entry (i, j) and its mirror image, each on the rank that owns it. */
static PetscErrorCode SetPair(Mat K, PetscInt i, PetscInt j, PetscScalar value)
{
  PetscInt size, first, last;

  PetscFunctionBeginUser;
  PetscCall(MatGetSize(K, &size, NULL));
  PetscCall(MatGetOwnershipRange(K, &first, &last));
  i = Shuffled(i, size);
  j = Shuffled(j, size);
  if (first <= i && i < last) PetscCall(MatSetValue(K, i, j, value, INSERT_VALUES));
  if (first <= j && j < last) PetscCall(MatSetValue(K, j, i, value, INSERT_VALUES));
  PetscFunctionReturn(0);
}

static PetscErrorCode Assemble(Mat K, PetscInt m, PetscInt step)
{
  const PetscInt n = 2 * m;

  PetscFunctionBeginUser;
  for (PetscInt i = 0; i < n; i++) {
    PetscCall(SetPair(K, i, i, 4 + (i % 50 ? 0 : PetscPowRealInt(20, step))));
    if (i > 0) PetscCall(SetPair(K, i, i - 1, -1));
  }
  for (PetscInt k = 0; k < m; k++) {
    PetscCall(SetPair(K, n + k, 2 * k, 1));
    PetscCall(SetPair(K, n + k, 2 * k + 1, 2));
    PetscCall(SetPair(K, n + k, (2 * k + 2) % n, -1));
  }
  PetscCall(MatAssemblyBegin(K, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(K, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscInt m = 200, steps = 4, failures = 0;
  Mat      K;
  Vec      x, b, r;
  KSP      ksp;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-m", &m, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-steps", &steps, NULL));
  PetscCheck(m >= 2, PETSC_COMM_WORLD, PETSC_ERR_ARG_OUTOFRANGE, "-m must be at least 2");

  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, 3 * m, 3 * m, 5, NULL, 5, NULL, &K));
  PetscCall(MatCreateVecs(K, &x, &b));
  PetscCall(VecDuplicate(b, &r));
  PetscCall(VecSet(b, 1));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, K, K));
  PetscCall(KSPSetTolerances(ksp, 1e-9, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPSetFromOptions(ksp));

  for (PetscInt step = 0; step < steps; step++) {
    PetscInt           iterations;
    PetscReal          norm_r, norm_b;
    KSPConvergedReason reason;

    PetscCall(Assemble(K, m, step));
    PetscCall(KSPSolve(ksp, b, x));
    PetscCall(KSPGetIterationNumber(ksp, &iterations));
    PetscCall(KSPGetConvergedReason(ksp, &reason));
    PetscCall(MatResidual(K, b, x, r));
    PetscCall(VecNorm(r, NORM_2, &norm_r));
    PetscCall(VecNorm(b, NORM_2, &norm_b));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "system %" PetscInt_FMT ": iterations %" PetscInt_FMT ", residual %.1e\n", step, iterations, (double)(norm_r / norm_b)));
    failures += reason < 0;
  }

  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&r));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&x));
  PetscCall(MatDestroy(&K));
  PetscCall(PetscFinalize());
  return failures > 0;
}
