# The manual's project, with FetchContent in place of find_package.
cmake_minimum_required(VERSION 3.22)
project(app LANGUAGES C CXX)

include(FetchContent)
FetchContent_Declare(cacute GIT_REPOSITORY ${CACUTE_GIT_URL} GIT_TAG main)
FetchContent_MakeAvailable(cacute)
if(NOT TARGET torch)
  message(FATAL_ERROR "cacute has not made LibTorch's target visible")
endif()

add_executable(app main.cpp)
target_link_libraries(app PRIVATE cacute::cacute)
