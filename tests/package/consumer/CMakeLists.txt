cmake_minimum_required(VERSION 3.22)
project(consumer LANGUAGES C CXX)

if(CACUTE_GIT_URL)
  include(FetchContent)
  FetchContent_Declare(cacute GIT_REPOSITORY ${CACUTE_GIT_URL} GIT_TAG main)
  FetchContent_MakeAvailable(cacute)
else()
  find_package(cacute REQUIRED)
endif()

add_executable(consumer main.cpp)
target_link_libraries(consumer PRIVATE cacute::cacute)
