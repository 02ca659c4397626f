// The entry point, compiled once for each backend under the name DR_MODULE.
#include "bindings/tensor.hpp"

namespace {

// Asked of the baseline module, which runs anywhere, before any other is loaded.
pybind11::list instruction_sets() {
  pybind11::list names;
  names.append("baseline");
#ifdef DR_WIDER_MODULES
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    names.append("avx2");
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
      names.append("avx512");
    }
  }
#endif
  return names;
}

}  // namespace

PYBIND11_MODULE(DR_MODULE, module) {
  drpinn::bind_projections(module);
#ifndef DR_CUDA
  drpinn::bind_activation(module);
  drpinn::bind_programs(module);
  drpinn::bind_relay(module);
#endif
  module.def("instruction_sets", instruction_sets);
#ifdef DR_STAND_IN
  module.def("synchronize", [] { cudaStreamSynchronize(nullptr); });
#endif
#ifdef _OPENMP
  module.attr("openmp") = true;
#else
  module.attr("openmp") = false;
#endif
}
