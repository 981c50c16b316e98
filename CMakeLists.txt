cmake_minimum_required(VERSION 3.18)
project(parcpm LANGUAGES C)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_C_STANDARD 11)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

# The kernels take plain buffers and link neither Python nor PETSc. They are compiled once for each
# instruction set, and the copy to run is chosen on the machine that runs it.
set(sources ${PROJECT_SOURCE_DIR}/parcpm/_space/c)
add_library(_kernels MODULE ${sources}/dispatch.c ${sources}/shell.c)
set_target_properties(_kernels PROPERTIES PREFIX "" SUFFIX ".so")

function(add_variant name)
  add_library(${name} OBJECT ${sources}/tensor.c ${sources}/dense.c)
  target_compile_definitions(${name} PRIVATE VARIANT=${name})
  target_compile_options(${name} PRIVATE -O3 -ffp-contract=fast -Wall -Wextra ${ARGN})
  target_link_libraries(_kernels PRIVATE ${name})
endfunction()

add_variant(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_variant(avx2 -mavx2 -mfma)
  add_variant(avx512 -mavx512f -mavx512vl -mfma)
  target_compile_definitions(_kernels PRIVATE HAVE_X86_VARIANTS)
endif()
install(TARGETS _kernels DESTINATION parcpm/_space)

# CTest gets one test for each file of the suite that starts several ranks.
if(NOT SKBUILD)
  enable_testing()
  find_program(PARCPM_PYTHON python3 HINTS ${PROJECT_SOURCE_DIR}/.venv/bin
               DOC "The interpreter in which parcpm and pytest are installed")
  file(GLOB_RECURSE test_files CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/tests/test_*.py)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${test_files})
  foreach(path IN LISTS test_files)
    file(STRINGS ${path} marks REGEX "mark\\.mpi")
    if(marks)
      file(RELATIVE_PATH name ${PROJECT_SOURCE_DIR}/tests ${path})
      add_test(NAME ${name} COMMAND ${PARCPM_PYTHON} -m pytest -m mpi ${path}
               WORKING_DIRECTORY ${PROJECT_SOURCE_DIR})
      set_tests_properties(${name} PROPERTIES LABELS mpi PROCESSORS 2)
    endif()
  endforeach()
endif()
