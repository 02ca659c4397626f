cmake_minimum_required(VERSION 3.24)
project(drpinn_fast LANGUAGES CXX)

option(DRPINN_CUDA "Also build the CUDA kernels" OFF)
# Only on Linux is the compiler's OpenMP runtime the one that torch loads.
string(COMPARE EQUAL "${CMAKE_SYSTEM_NAME}" Linux on_linux)
option(DRPINN_OPENMP "Use OpenMP where the compiler has it" ${on_linux})
option(DRPINN_HOST_ONLY "Spend build time only on what this CPU would run" OFF)
option(DRPINN_FUZZ "Build only the fuzzer" OFF)
option(DRPINN_STAND_IN "Build only the CUDA launchers, for the CPU" OFF)
set(DRPINN_SANITIZE "address,undefined,float-cast-overflow" CACHE STRING "The fuzzer's sanitizers")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

if(DRPINN_FUZZ)
  find_package(Python REQUIRED COMPONENTS Interpreter)
else()
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
endif()

# Where a build requirement was installed, or nothing, which leaves the system's copy to be found.
function(locate_in_distribution result distribution path)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.metadata as m; print(m.distribution('${distribution}').locate_file('${path}'))"
    OUTPUT_VARIABLE found OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  set(${result} "${found}" PARENT_SCOPE)
endfunction()

locate_in_distribution(eigen_prefix cmeel-eigen cmeel.prefix)
find_package(Eigen3 3.4 REQUIRED NO_MODULE HINTS "${eigen_prefix}")
if(DRPINN_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
endif()

add_library(cpu_settings INTERFACE)
target_include_directories(cpu_settings INTERFACE cpp)
target_compile_definitions(cpu_settings INTERFACE EIGEN_DONT_PARALLELIZE)
if(MSVC)
  target_compile_options(cpu_settings INTERFACE /W3 /bigobj /utf-8 /permissive- /EHsc)
  target_compile_definitions(cpu_settings INTERFACE NOMINMAX)
elseif(CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  set(has_vector_types ON)
  # Neither math flag changes a value: they only let square roots and comparisons vectorise.
  target_compile_options(cpu_settings INTERFACE -Wall -Wextra -Wno-unknown-pragmas -Wno-psabi
                         -fopenmp-simd -fno-math-errno -fno-trapping-math -fno-strict-aliasing
                         $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized -Wno-uninitialized>
                         $<$<CXX_COMPILER_ID:Clang,AppleClang>:-Wno-pass-failed>)
endif()
if(NOT has_vector_types OR CMAKE_CXX_FLAGS MATCHES "DR_SCALAR")
  set(has_vector_types OFF)
  target_compile_definitions(cpu_settings INTERFACE DR_SCALAR)
endif()
target_link_libraries(cpu_settings INTERFACE Eigen3::Eigen $<TARGET_NAME_IF_EXISTS:OpenMP::OpenMP_CXX>)

# Those that take longest come first.
set(program_sources conic/engine conic/orderings conic/symbolic dense/matrices dense/point_solver
    programs/gradients programs/instance programs/minimize programs/presolve)
set(cpu_sources cpu/drivers/forward cpu/drivers/backward ${program_sources} cpu/gram/reduction
    cpu/simd/activation relay/relay)
if(has_vector_types)
  foreach(name balls boxes cones ellipsoids flats guide knapsacks lockstep polygon simplices)
    list(APPEND cpu_sources cpu/simd/${name})
  endforeach()
endif()
list(TRANSFORM cpu_sources REPLACE ".+" "cpp/\\0.cpp")
if(NOT MSVC)
  # Their loops would otherwise load each pointer again after each store.
  list(TRANSFORM program_sources REPLACE ".+" "cpp/\\0.cpp")
  set_source_files_properties(${program_sources} PROPERTIES COMPILE_OPTIONS -fstrict-aliasing)
endif()

if(DRPINN_FUZZ)
  add_executable(fuzz cpp/fuzz/fuzz.cpp cpp/fuzz/programs.cpp cpp/fuzz/projections.cpp ${cpu_sources})
  target_link_libraries(fuzz PRIVATE cpu_settings)
  if(DRPINN_SANITIZE)
    set(sanitizers -fsanitize=${DRPINN_SANITIZE} -fno-sanitize-recover=all)
    target_compile_options(fuzz PRIVATE -O1 -g1 ${sanitizers})
    target_link_options(fuzz PRIVATE ${sanitizers})
  endif()
  return()
endif()

locate_in_distribution(pybind11_prefix pybind11 pybind11)
find_package(pybind11 CONFIG REQUIRED HINTS "${pybind11_prefix}")

function(add_cuda_module name)
  pybind11_add_module(${name} cpp/bindings/module.cpp cpp/bindings/projections.cpp cpp/cuda/launch.cu)
  target_include_directories(${name} PRIVATE cpp)
  target_compile_definitions(${name} PRIVATE DR_MODULE=${name} DR_CUDA)
endfunction()

if(DRPINN_STAND_IN)
  find_package(Threads REQUIRED)
  set_source_files_properties(cpp/cuda/launch.cu PROPERTIES LANGUAGE CXX)
  add_cuda_module(stand_in)
  target_include_directories(stand_in PRIVATE cpp/stand_in)
  target_compile_definitions(stand_in PRIVATE DR_STAND_IN DR_SCALAR)
  target_compile_options(stand_in PRIVATE -O1 -include cuda_runtime.h)
  target_link_libraries(stand_in PRIVATE Threads::Threads)
  return()
endif()

add_library(bindings OBJECT cpp/bindings/projections.cpp cpp/bindings/relay.cpp
            cpp/bindings/activation.cpp cpp/bindings/programs.cpp)
target_link_libraries(bindings PRIVATE cpu_settings pybind11::module)
if(NOT DEFINED CMAKE_UNITY_BUILD)
  set_target_properties(bindings PROPERTIES UNITY_BUILD ON)  # pybind11 is then parsed once
endif()

# One module for each instruction set: in a single binary the linker would merge their inline
# functions, and an older CPU could be handed the newer code.
set(flags_baseline "")
set(flags_avx2 -mavx2 -mfma)
set(flags_avx512 ${flags_avx2} -mavx512f -mavx512dq -mavx512vl -mavx512bw -mprefer-vector-width=512)
set(instruction_sets baseline)
if(has_vector_types AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64"
   AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  list(APPEND instruction_sets avx2 avx512)
  set(flags_baseline -DDR_COMPACT)
  target_compile_definitions(cpu_settings INTERFACE DR_WIDER_MODULES)
  # These two passes take a tenth of the build, and the processor reorders anyway.
  target_compile_options(cpu_settings INTERFACE $<$<CXX_COMPILER_ID:GNU>:-fno-schedule-insns2 -fno-gcse>)
  if(DRPINN_HOST_ONLY)
    include(CheckCXXSourceRuns)
    check_cxx_source_runs("int main() { return !__builtin_cpu_supports(\"avx2\"); }" runs_avx2)
    check_cxx_source_runs("int main() { return !__builtin_cpu_supports(\"avx512f\"); }" runs_avx512)
    if(runs_avx2)
      list(APPEND flags_baseline -O1)
    endif()
    if(NOT runs_avx512)
      list(REMOVE_ITEM instruction_sets avx512)
    endif()
  endif()
endif()

foreach(name IN LISTS instruction_sets)
  add_library(kernels_${name} OBJECT ${cpu_sources})
  target_link_libraries(kernels_${name} PRIVATE cpu_settings)
  target_compile_options(kernels_${name} PRIVATE ${flags_${name}})
  pybind11_add_module(_native_${name} cpp/bindings/module.cpp)
  target_compile_definitions(_native_${name} PRIVATE DR_MODULE=_native_${name})
  target_link_libraries(_native_${name} PRIVATE cpu_settings bindings kernels_${name})
  install(TARGETS _native_${name} DESTINATION drpinn_fast/ops)
endforeach()

if(DRPINN_CUDA)
  if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND "$ENV{CUDAARCHS}" STREQUAL "")
    set(CMAKE_CUDA_ARCHITECTURES 75)  # with PTX, which the driver compiles for newer GPUs
  endif()
  enable_language(CUDA)
  add_cuda_module(_native_cuda)
  set_target_properties(_native_cuda PROPERTIES CUDA_STANDARD 17 CUDA_VISIBILITY_PRESET hidden)
  install(TARGETS _native_cuda DESTINATION drpinn_fast/ops)
endif()
