cmake_minimum_required(VERSION 3.24)
project(drpinn_fast LANGUAGES CXX)

option(DRPINN_CUDA "Also build the CUDA kernels" OFF)
option(DRPINN_OPENMP "Use OpenMP where the compiler has it" ON)
option(DRPINN_FUZZ "Build only the fuzzer, under ASan and UBSan" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)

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
# Neither math flag changes a value: they only let square roots and comparisons vectorise.
target_compile_options(cpu_settings INTERFACE -Wall -Wextra -Wno-unknown-pragmas -Wno-psabi
                       -fopenmp-simd -fno-math-errno -fno-trapping-math -fno-strict-aliasing
                       $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized -Wno-uninitialized>)
target_link_libraries(cpu_settings INTERFACE Eigen3::Eigen $<TARGET_NAME_IF_EXISTS:OpenMP::OpenMP_CXX>)

set(cpu_sources cpp/cpu/forward.cpp cpp/cpu/backward.cpp cpp/cpu/polygon.cpp cpp/cpu/ellipsoids.cpp
                cpp/cpu/lockstep.cpp cpp/cpu/simplices.cpp cpp/cpu/relay.cpp
                cpp/cpu/activation.cpp cpp/cpu/reduction.cpp cpp/cpu/boxes.cpp cpp/cpu/balls.cpp
                cpp/cpu/cones.cpp cpp/cpu/guide.cpp cpp/cpu/knapsacks.cpp cpp/cpu/flats.cpp)

if(DRPINN_FUZZ)
  add_executable(fuzz cpp/fuzz/fuzz.cpp ${cpu_sources})
  target_link_libraries(fuzz PRIVATE cpu_settings)
  set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  target_compile_options(fuzz PRIVATE -O1 -g1 ${sanitizers})
  target_link_options(fuzz PRIVATE ${sanitizers})
  return()
endif()

locate_in_distribution(pybind11_prefix pybind11 pybind11)
find_package(pybind11 CONFIG REQUIRED HINTS "${pybind11_prefix}")

add_library(bindings OBJECT cpp/bindings/projections.cpp cpp/bindings/relay.cpp
            cpp/bindings/activation.cpp)
target_link_libraries(bindings PRIVATE cpu_settings pybind11::module)

# One module for each instruction set: in a single binary the linker would merge their inline
# functions, and an older CPU could be handed the newer code.
set(flags_baseline "")
set(flags_avx2 -mavx2 -mfma)
set(flags_avx512 ${flags_avx2} -mavx512f -mavx512dq -mavx512vl -mavx512bw -mprefer-vector-width=512)
set(instruction_sets baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  list(APPEND instruction_sets avx2 avx512)
  set(flags_baseline -DDR_COMPACT)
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
  if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES)
    set(CMAKE_CUDA_ARCHITECTURES 75)  # with PTX, which the driver compiles for newer GPUs
  endif()
  enable_language(CUDA)
  pybind11_add_module(_native_cuda cpp/bindings/module.cpp cpp/bindings/projections.cpp
                      cpp/cuda/launch.cu)
  set_target_properties(_native_cuda PROPERTIES CUDA_STANDARD 17 CUDA_VISIBILITY_PRESET hidden)
  target_include_directories(_native_cuda PRIVATE cpp)
  target_compile_definitions(_native_cuda PRIVATE DR_MODULE=_native_cuda DR_CUDA)
  install(TARGETS _native_cuda DESTINATION drpinn_fast/ops)
endif()
