/* A shell for H + A' inv(D) A, with its parts attached. It solves for two values of D, and prints
   the error against a known solution. */
#include <petscksp.h>

static Mat H, A;
static Vec d, work;

static PetscErrorCode Multiply(Mat K, Vec x, Vec y)
{
  PetscFunctionBeginUser;
  PetscCall(MatMult(A, x, work));
  PetscCall(VecPointwiseDivide(work, work, d));
  PetscCall(MatMult(H, x, y));
  PetscCall(MatMultTransposeAdd(A, work, y, y));
  PetscFunctionReturn(0);
}

static PetscErrorCode Banded(PetscInt rows, PetscInt columns, const PetscScalar band[3], Mat *M)
{
  PetscInt first, last;

  PetscFunctionBeginUser;
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, rows, columns, 3, NULL, 3, NULL, M));
  PetscCall(MatGetOwnershipRange(*M, &first, &last));
  for (PetscInt i = first; i < last; i++)
    for (PetscInt k = 0; k < 3; k++) {
      const PetscInt j = i * (columns / rows) + k - 1;
      if (j >= 0 && j < columns) PetscCall(MatSetValue(*M, i, j, band[k], INSERT_VALUES));
    }
  PetscCall(MatAssemblyBegin(*M, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*M, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const PetscInt    m = 20, n = 40;
  const PetscScalar h_band[] = {-1, 4, -1}, a_band[] = {1, 2, -1}, penalties[] = {1e-4, 1e-8};
  PetscInt          local;
  PetscReal         error, size;
  Mat               K;
  Vec               x, b, exact;
  KSP               ksp;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(Banded(n, n, h_band, &H));
  PetscCall(Banded(m, n, a_band, &A));
  PetscCall(MatCreateVecs(A, &x, &d));
  PetscCall(MatCreateVecs(A, &b, &work));
  PetscCall(VecDuplicate(x, &exact));
  PetscCall(VecGetLocalSize(x, &local));

  PetscCall(MatCreateShell(PETSC_COMM_WORLD, local, local, n, n, NULL, &K));
  PetscCall(MatShellSetOperation(K, MATOP_MULT, (void (*)(void))Multiply));
  PetscCall(PetscObjectCompose((PetscObject)K, "kktpc_H", (PetscObject)H));
  PetscCall(PetscObjectCompose((PetscObject)K, "kktpc_A", (PetscObject)A));
  PetscCall(PetscObjectCompose((PetscObject)K, "kktpc_D", (PetscObject)d));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, K, K));
  PetscCall(KSPSetFromOptions(ksp));
  for (int k = 0; k < 2; k++) {
    PetscCall(VecSet(d, penalties[k]));
    PetscCall(VecSetRandom(exact, NULL));
    PetscCall(MatMult(K, exact, b));
    PetscCall(KSPSolve(ksp, b, x));
    PetscCall(VecAXPY(x, -1, exact));
    PetscCall(VecNorm(x, NORM_2, &error));
    PetscCall(VecNorm(exact, NORM_2, &size));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "error %g\n", (double)(error / size)));
  }

  PetscCall(KSPDestroy(&ksp));
  PetscCall(MatDestroy(&K));
  PetscCall(MatDestroy(&H));
  PetscCall(MatDestroy(&A));
  PetscCall(VecDestroy(&d));
  PetscCall(VecDestroy(&work));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&exact));
  PetscCall(PetscFinalize());
  return 0;
}
