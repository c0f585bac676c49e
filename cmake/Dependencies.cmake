# Finds LibTorch and fmt, which are all that the library needs.

if(CACUTE_BUILD_PYTHON)
  include(${CMAKE_CURRENT_LIST_DIR}/PythonTorch.cmake)
elseif(NOT TARGET torch)
  find_package(Torch REQUIRED)
  # Global, so that a project that adds this one as a subdirectory can name `torch` too.
  get_directory_property(cacute_imported IMPORTED_TARGETS)
  set_target_properties(${cacute_imported} PROPERTIES IMPORTED_GLOBAL ON)
endif()

get_target_property(cacute_torch_includes torch INTERFACE_INCLUDE_DIRECTORIES)
unset(cacute_torch_version_header)
find_file(cacute_torch_version_header NAMES torch/headeronly/version.h torch/version.h
  PATHS ${cacute_torch_includes} NO_DEFAULT_PATH NO_CACHE REQUIRED)
file(STRINGS ${cacute_torch_version_header} cacute_torch_version REGEX "define TORCH_VERSION_M")
string(REGEX MATCHALL "[0-9]+" cacute_torch_version "${cacute_torch_version}")
list(JOIN cacute_torch_version "." cacute_torch_version)

# The headers of recent releases need C++20. Our own code is C++17.
if(cacute_torch_version VERSION_GREATER_EQUAL 2.10)
  set(cacute_standard cxx_std_20)
else()
  set(cacute_standard cxx_std_17)
endif()

# fmt is used as headers only, so that users link nothing more. A LibTorch that ships its own copy
# puts it on the include path, and that copy must be the one in use.
find_path(cacute_fmt_include fmt/ranges.h HINTS ${cacute_torch_includes} NO_CACHE)
if(NOT cacute_fmt_include)
  message(FATAL_ERROR "cacute needs the fmt headers. On Debian: apt-get install libfmt-dev")
endif()

find_package(OpenMP COMPONENTS CXX)
