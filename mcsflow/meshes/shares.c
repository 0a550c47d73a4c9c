/* A DMPlex from cells and points that are spread over the ranks, which petsc4py cannot make. */
#include <petscdmplex.h>
#include <petscsf.h>

/* A rank's vertices get the order of their global numbers. */
int build(DM plex, int64_t cells, const PetscInt *corners, int64_t count, const double *points) {
  PetscSF owners;
  PetscFunctionBegin;
  PetscCall(DMPlexBuildFromCellListParallel(plex, cells, count, PETSC_DECIDE, 4, corners, &owners,
                                            NULL));
  PetscCall(DMPlexBuildCoordinatesFromCellListParallel(plex, 3, owners, points));
  PetscCall(PetscSFDestroy(&owners));
  PetscFunctionReturn(PETSC_SUCCESS);
}
