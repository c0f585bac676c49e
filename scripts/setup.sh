# Functions that the scripts share. They source this file.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export CCACHE_BASEDIR=$root

# Usage: require_one_of WORD CHOICE...
require_one_of() {
  local word=$1 choice
  shift
  for choice in "$@"; do
    [[ $word != "$choice" ]] || return 0
  done
  echo "'$word' is not one of: $*" >&2
  exit 2
}

# Prints the files that match these Git patterns, whether or not they have been committed.
project_files() {
  local file
  git ls-files --cached --others --exclude-standard -- "$@" | while read -r file; do
    [[ ! -e $file ]] || echo "$file"
  done
}

# Installs those of the Debian packages that are missing, and says which first.
install_packages() {
  if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian, so nothing is installed. The build needs: $*" >&2
    return
  fi
  local missing=() package sudo=()
  for package in "$@"; do
    if [[ $(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
      missing+=("$package")
    fi
  done
  ((${#missing[@]} > 0)) || return 0
  echo "Installing with apt-get: ${missing[*]}" >&2
  ((EUID == 0)) || sudo=(sudo)
  # Standard input may be the user's data.
  "${sudo[@]}" apt-get update -qq </dev/null >&2
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install --yes -qq --no-install-recommends "${missing[@]}" </dev/null >&2
}

# Prints the folder of the TorchConfig.cmake that CMAKE_PREFIX_PATH leads to, if any.
users_torch() {
  local prefixes prefix folder
  IFS=':;' read -ra prefixes <<<"${CMAKE_PREFIX_PATH:-}"
  for prefix in "${prefixes[@]}"; do
    for folder in "$prefix"{,/Torch,/share/cmake/Torch,/lib/cmake/Torch}; do
      if [[ -f $folder/TorchConfig.cmake ]]; then
        realpath "$folder"
        return
      fi
    done
  done
}

# Installs what the program needs, and any further packages given.
install_build_packages() {
  local packages=(ccache cmake g++ ninja-build libbz2-dev libcli11-dev libfast-float-dev
    libfmt-dev liblzma-dev nlohmann-json3-dev zlib1g-dev)
  if [[ -z $(users_torch) ]]; then
    # Without OpenBLAS, LibTorch uses the slow reference BLAS. Its OpenMP build shares our threads.
    packages+=(libtorch-dev libgloo-dev libopenblas0-openmp)
  fi
  install_packages "${packages[@]}" "$@"
}

use_ccache() {
  if command -v ccache >/dev/null; then
    export CMAKE_CXX_COMPILER_LAUNCHER=ccache
  fi
}

# Usage: configure BUILD_DIR [CMAKE_ARGUMENT]...
configure() {
  local folder=$1 torch
  shift
  torch=$(users_torch)
  # CMake would go on using the LibTorch that it found first.
  if [[ $(cat "$folder/torch-folder" 2>/dev/null) != "$torch" ]]; then
    rm -f "$folder/CMakeCache.txt"
  fi
  use_ccache
  cmake -S "$root" -B "$folder" -G Ninja --log-level=WARNING -DCMAKE_EXPORT_COMPILE_COMMANDS=ON \
    ${torch:+"-DTorch_DIR=$torch"} "$@" >&2
  echo "$torch" >"$folder/torch-folder"
}

# Usage: build BUILD_DIR [TARGET]...
build() {
  local folder=$1
  shift
  # Ninja's own default runs more compilers than cores, and each takes over a gigabyte.
  ninja -C "$folder" -j "$(nproc)" "$@" >&2
}

# Each process of pytest loads torch, and a test may start four more.
test_processes() {
  echo $(($(nproc) < 4 ? $(nproc) : 4))
}

# The Python from which build/venv is made.
python=${CACUTE_PYTHON:-python3}

# Installs the package with these extras in build/venv. That borrows the packages of $python if it
# has a torch that will do, which saves a download of several gigabytes.
install_python_package() {
  local venv=$root/build/venv borrowed origin
  install_packages python3-dev python3-venv
  borrowed=$("$python" -c '
import pathlib, torch
if torch.__version__ >= "2.6":
    print(pathlib.Path(torch.__file__).parents[1])' 2>/dev/null) || true
  origin="$("$python" -c 'import sys; print(sys.base_prefix, sys.version)') $borrowed"
  if [[ $borrowed != "$venv"/* && $(cat "$venv/origin" 2>/dev/null) != "$origin" ]]; then
    "$python" -m venv --clear "$venv"
    if [[ -n $borrowed ]]; then
      echo "$borrowed" >"$("$venv/bin/python" -c 'import site; print(site.getsitepackages()[0])')/torch.pth"
    else
      echo "Installing torch in build/venv, since $python has none of version 2.6 or later" >&2
      "$venv/bin/pip" install --quiet torch
    fi
    echo "$origin" >"$venv/origin"
  fi
  use_ccache
  CMAKE_BUILD_PARALLEL_LEVEL=$(nproc) "$venv/bin/pip" install --quiet "${root}[$1]"
}
