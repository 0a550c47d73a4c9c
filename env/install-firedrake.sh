#!/usr/bin/env bash
# Build Firedrake into a virtual environment, from Debian's packages and PyPI alone.
#
#   install-firedrake.sh [PREFIX]     then:  . PREFIX/venv/bin/activate
#
# Each stage leaves a stamp in PREFIX, so a second run resumes or returns at once.
set -euo pipefail

FIREDRAKE_VERSION=2026.10.0
PETSC_VERSION=3.26.0  # the petsc4py version that this Firedrake pins

prefix=$(realpath -m "${1:-${XDG_CACHE_HOME:-$HOME/.cache}/mcsflow}")
export PETSC_DIR=$prefix/petsc-$PETSC_VERSION PETSC_ARCH=opt
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
pip=$prefix/venv/bin/pip

apt_install() {
  local sudo=
  [[ $EUID == 0 ]] || sudo=sudo
  $sudo apt-get update
  $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "$@"
}

system_packages() {
  apt_install \
    build-essential gfortran pkg-config bison flex cmake ninja-build python3-dev python3-venv \
    openmpi-bin libopenmpi-dev libopenblas-dev libhdf5-openmpi-dev zlib1g-dev libmetis-dev \
    libptscotch-dev libscalapack-openmpi-dev libmumps-dev libsuitesparse-dev
}

virtualenv() {
  python3 -m venv "$prefix/venv"
  "$pip" install --upgrade pip setuptools wheel
  cat >>"$prefix/venv/bin/activate" <<END
export PETSC_DIR="$PETSC_DIR" PETSC_ARCH=$PETSC_ARCH OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
END
}

# No hypre: Debian 12's release is too old for this PETSc to compile against.
petsc() {
  local flags='-O3 -march=native'
  "$pip" download --no-deps --no-build-isolation --dest "$prefix" "petsc==$PETSC_VERSION"
  tar -xzf "$PETSC_DIR.tar.gz" -C "$prefix"
  cd "$PETSC_DIR"
  "$prefix/venv/bin/python" ./configure \
    --with-debugging=0 --with-c2html=0 --with-x=0 --with-fortran-bindings=0 \
    COPTFLAGS="$flags" CXXOPTFLAGS="$flags" FOPTFLAGS="$flags" \
    --with-blaslapack-lib=-lopenblas --with-zlib --with-metis \
    --with-hdf5-include=/usr/include/hdf5/openmpi \
    --with-hdf5-lib="$(pkg-config --libs-only-L hdf5-openmpi) -lhdf5_hl -lhdf5" \
    --with-scalapack-lib=-lscalapack-openmpi \
    --with-ptscotch-include=/usr/include/scotch \
    --with-ptscotch-lib='-lptesmumps -lptscotch -lptscotcherr -lesmumps -lscotch' \
    --with-mumps-include=/usr/include \
    --with-mumps-lib='-ldmumps -lsmumps -lcmumps -lzmumps -lmumps_common -lpord' \
    --with-suitesparse-include=/usr/include/suitesparse \
    --with-suitesparse-lib='-lspqr -lumfpack -lamd -lcholmod -lklu'
  make MAKE_NP="$(nproc)" MAKE_LOAD=1000 all
}

# Without build isolation petsc4py is compiled once, and against this PETSc.
# These are thin wrappers: optimising them would only lengthen the build.
bindings() {
  export CFLAGS='-O1 -g0'
  "$pip" install numpy cython 'mpi4py>=4' pkgconfig pybind11
  "$pip" install --no-build-isolation --no-cache-dir --no-deps "petsc4py==$PETSC_VERSION"
  CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
    "$pip" install --no-build-isolation --no-cache-dir --no-binary h5py h5py
}

firedrake() {
  "$pip" install petsctools firedrake-rtree libsupermesh rtree
  "$pip" install --no-build-isolation --no-cache-dir --no-deps "firedrake==$FIREDRAKE_VERSION"
  "$pip" install "firedrake[check]==$FIREDRAKE_VERSION"
  "$pip" install gmsh || echo "There is no Gmsh for this machine, so it cannot mesh CAD files."
}

# What the wheels of Gmsh and VTK load, even without a display.
graphics_libraries() {
  apt_install libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1
}

# Each stage gets a shell of its own, so that `set -e` holds in it and its exports end with it.
run_stage() {
  local stage=$1 log=$prefix/$1.log started=$SECONDS
  set -m  # a process group of its own, which an interruption can stop as a whole
  bash -euo pipefail -c "$(declare -p prefix pip FIREDRAKE_VERSION PETSC_VERSION
    declare -f apt_install "$stage"); $stage" >"$log" 2>&1 </dev/null &
  local job=$! reported=$SECONDS
  set +m
  trap "kill -- -$job; exit 130" INT TERM HUP
  while kill -0 $job 2>/dev/null; do
    sleep 1
    if ((SECONDS - reported >= 30)); then
      reported=$SECONDS
      echo "      $((SECONDS - started)) s: $(tail -n 1 "$log" | cut -c 1-70)"
    fi
  done
  wait $job || {
    tail -n 30 "$log"
    echo "Stage $stage failed: see $log. The same command resumes here."
    exit 1
  }
}

exec >&2
mkdir -p "$prefix"
exec 9>"$prefix/lock"
flock -n 9 || { echo "Waiting for another build in $prefix"; flock 9; }

stages=(system_packages graphics_libraries virtualenv petsc bindings firedrake)
for i in "${!stages[@]}"; do
  stage=${stages[i]}
  [[ -e $prefix/$stage.done ]] && continue
  echo "[$((i + 1))/${#stages[@]}] $stage (log: $prefix/$stage.log)"
  [[ $EUID != 0 && $i -lt 2 ]] && sudo -v
  run_stage "$stage"
  touch "$prefix/$stage.done"
done
touch "$prefix/ready"
echo "Firedrake is ready: . $prefix/venv/bin/activate"
