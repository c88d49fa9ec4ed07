/* Attaches the primal unknowns from C, meets a NaN on the last rank, and goes on. */
#include <petscksp.h>

int main(int argc, char **argv)
{
  const PetscInt  n = 12;
  const PetscReal corners[] = {4, NAN, 5};
  PetscInt        first, last;
  Mat             K;
  Vec             x, b, r;
  IS              primal;
  KSP             ksp;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, n, n, n, NULL, n, NULL, &K));
  PetscCall(MatGetOwnershipRange(K, &first, &last));
  PetscCall(ISCreateStride(PETSC_COMM_WORLD, (last - first) / 2, first + 1, 2, &primal));
  PetscCall(PetscObjectCompose((PetscObject)K, "kktpc_primal", (PetscObject)primal));
  PetscCall(ISDestroy(&primal));
  PetscCall(MatCreateVecs(K, &x, &b));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, K, K));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(VecDuplicate(b, &r));
  PetscCall(VecSet(b, 1));
  for (int step = 0; step < 3; step++) {
    int       failed, failures;
    PetscReal norm = -1;

    for (PetscInt i = first; i < last; i++) {
      PetscCall(MatSetValue(K, i, i ^ 1, 1, INSERT_VALUES));
      PetscCall(MatSetValue(K, i, i, i == n - 1 ? corners[step] : i % 2 ? 2 : -1, INSERT_VALUES));
    }
    PetscCall(MatAssemblyBegin(K, MAT_FINAL_ASSEMBLY));
    PetscCall(MatAssemblyEnd(K, MAT_FINAL_ASSEMBLY));
    PetscCall(KSPSetOperators(ksp, K, K));
    PetscCall(PetscPushErrorHandler(PetscReturnErrorHandler, NULL));
    failed = KSPSolve(ksp, b, x) != 0;
    PetscCall(PetscPopErrorHandler());
    PetscCallMPI(MPI_Allreduce(&failed, &failures, 1, MPI_INT, MPI_SUM, PETSC_COMM_WORLD));
    if (!failed) {
      PetscCall(MatResidual(K, b, x, r));
      PetscCall(VecNorm(r, NORM_2, &norm));
    }
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "failures %d, residual %.1e\n", failures, (double)norm));
  }
  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&r));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&x));
  PetscCall(MatDestroy(&K));
  PetscCall(PetscFinalize());
  return 0;
}
