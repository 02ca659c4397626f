// Views a torch tensor as a plain buffer, through its Python attributes: we never link to torch.
#pragma once

#include <pybind11/pybind11.h>

#include <string>

#include "kernels/job.hpp"

namespace drpinn {

namespace py = pybind11;

struct TensorView {
  void* data = nullptr;  // null for None
  Index size = 0;
  int item_bytes = 0;

  explicit TensorView(py::handle tensor) {
    if (tensor.is_none()) return;
    static PyObject* const data_ptr = PyUnicode_InternFromString("data_ptr");
    static PyObject* const numel = PyUnicode_InternFromString("numel");
    static PyObject* const element_size = PyUnicode_InternFromString("element_size");
    static PyObject* const is_contiguous = PyUnicode_InternFromString("is_contiguous");
    if (ask(tensor, is_contiguous) == 0) throw py::value_error("expected a contiguous tensor");
    size = ask(tensor, numel);
    item_bytes = static_cast<int>(ask(tensor, element_size));
    data = reinterpret_cast<void*>(ask(tensor, data_ptr));  // NOLINT(performance-no-int-to-ptr)
    if (size > 0 && !data) throw py::value_error("expected a tensor with storage");
  }

  // The buffer, if it is absent or holds `count` items of `bytes` each.
  void* checked(Index count, int bytes, const char* name) const {
    if (item_bytes != 0 && (size != count || item_bytes != bytes)) {
      throw py::value_error(std::string(name) + " has the wrong size or dtype");
    }
    return data;
  }

  template <class T>
  T* as(Index count, const char* name) const {
    return static_cast<T*>(checked(count, sizeof(T), name));
  }

 private:
  static Index ask(py::handle tensor, PyObject* method) {
    const auto answer =
        py::reinterpret_steal<py::object>(PyObject_CallMethodNoArgs(tensor.ptr(), method));
    if (!answer) throw py::error_already_set();
    return PyLong_AsLongLong(answer.ptr());
  }
};

template <class Task>
void with_dtype(py::handle tensor, Task task) {
  if (TensorView(tensor).item_bytes == sizeof(float)) return task(float{});
  task(double{});
}

void bind_activation(py::module_& module);
void bind_programs(py::module_& module);
void bind_projections(py::module_& module);
void bind_relay(py::module_& module);

}  // namespace drpinn
