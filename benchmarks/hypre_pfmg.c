/* Solves one flow-cell system by hypre's conjugate gradients with PFMG, for flow_cell.py.
 *
 *   hypre_pfmg FILE SIDE RESIDUAL RELAXATION COARSENING SKIP SYMMETRIC
 *
 * FILE holds doubles: seven stencil entries for each cell, the source, and the first guess, which
 * the solution replaces. Prints the mean processor time for set-up and solution, or inf.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include <HYPRE_struct_ls.h>

#define LEAST_SECONDS 0.3

static HYPRE_Int offsets[7][3] = {{0, 0, 0}, {-1, 0, 0}, {0, -1, 0}, {0, 0, -1},
                                  {1, 0, 0}, {0, 1, 0},  {0, 0, 1}};
static HYPRE_Int entries[7] = {0, 1, 2, 3, 4, 5, 6}, lower[3], upper[3];

static HYPRE_StructVector vector_of(HYPRE_StructGrid grid, double *values) {
  HYPRE_StructVector vector;
  HYPRE_StructVectorCreate(MPI_COMM_WORLD, grid, &vector);
  HYPRE_StructVectorInitialize(vector);
  HYPRE_StructVectorSetBoxValues(vector, lower, upper, values);
  HYPRE_StructVectorAssemble(vector);
  return vector;
}

static HYPRE_StructMatrix matrix_of(HYPRE_StructGrid grid, double *values, long cells, int half) {
  HYPRE_StructStencil stencil;
  HYPRE_StructMatrix matrix;
  int count = half ? 4 : 7;
  HYPRE_StructStencilCreate(3, count, &stencil);
  for (int k = 0; k < count; k++) HYPRE_StructStencilSetElement(stencil, k, offsets[k]);
  HYPRE_StructMatrixCreate(MPI_COMM_WORLD, grid, stencil, &matrix);
  HYPRE_StructMatrixSetSymmetric(matrix, half);
  HYPRE_StructMatrixInitialize(matrix);
  for (int k = 0; k < count; k++)
    HYPRE_StructMatrixSetBoxValues(matrix, lower, upper, 1, entries + k, values + k * cells);
  HYPRE_StructMatrixAssemble(matrix);
  return matrix;
}

static double seconds_to_solve(HYPRE_StructMatrix matrix, HYPRE_StructVector source,
                               HYPRE_StructVector solution, char **settings) {
  HYPRE_StructSolver cg, pfmg;
  double wanted = atof(settings[0]), reached;
  clock_t began = clock();
  HYPRE_StructPCGCreate(MPI_COMM_WORLD, &cg);
  HYPRE_StructPCGSetTol(cg, wanted);
  HYPRE_StructPCGSetTwoNorm(cg, 1);
  HYPRE_StructPCGSetMaxIter(cg, 200);
  HYPRE_StructPFMGCreate(MPI_COMM_WORLD, &pfmg);
  HYPRE_StructPFMGSetMaxIter(pfmg, 1);
  HYPRE_StructPFMGSetTol(pfmg, 0);
  HYPRE_StructPFMGSetZeroGuess(pfmg);
  HYPRE_StructPFMGSetRelaxType(pfmg, atoi(settings[1]));
  HYPRE_StructPFMGSetRAPType(pfmg, atoi(settings[2]));
  HYPRE_StructPFMGSetSkipRelax(pfmg, atoi(settings[3]));
  HYPRE_StructPCGSetPrecond(cg, HYPRE_StructPFMGSolve, HYPRE_StructPFMGSetup, pfmg);
  HYPRE_StructPCGSetup(cg, matrix, source, solution);
  HYPRE_StructPCGSolve(cg, matrix, source, solution);
  double seconds = (double)(clock() - began) / CLOCKS_PER_SEC;
  HYPRE_StructPCGGetFinalRelativeResidualNorm(cg, &reached);
  HYPRE_StructPFMGDestroy(pfmg);
  HYPRE_StructPCGDestroy(cg);
  return reached <= wanted ? seconds : INFINITY;
}

int main(int count, char **words) {
  if (count != 8) return 2;
  MPI_Init(NULL, NULL);
  HYPRE_Init();
  long side = atol(words[2]), cells = side * side * side;
  double *numbers = malloc(9 * cells * sizeof(double)), *guess = numbers + 8 * cells;
  FILE *file = fopen(words[1], "r+b");
  if (!file || fread(numbers, sizeof(double), 9 * cells, file) != (size_t)(9 * cells)) return 1;

  HYPRE_StructGrid grid;
  upper[0] = upper[1] = upper[2] = side - 1;
  HYPRE_StructGridCreate(MPI_COMM_WORLD, 3, &grid);
  HYPRE_StructGridSetExtents(grid, lower, upper);
  HYPRE_StructGridAssemble(grid);
  HYPRE_StructMatrix matrix = matrix_of(grid, numbers, cells, atoi(words[7]));
  HYPRE_StructVector source = vector_of(grid, numbers + 7 * cells), solution = vector_of(grid, guess);

  double spent = 0;
  int calls = 0;
  for (; spent < LEAST_SECONDS; calls++) {
    HYPRE_StructVectorSetBoxValues(solution, lower, upper, guess);
    spent += seconds_to_solve(matrix, source, solution, words + 3);
  }
  HYPRE_StructVectorGetBoxValues(solution, lower, upper, guess);
  fseek(file, 8 * cells * sizeof(double), SEEK_SET);
  fwrite(guess, sizeof(double), cells, file);
  fclose(file);
  printf("%g\n", spent / calls);
  HYPRE_Finalize();
  return MPI_Finalize();
}
