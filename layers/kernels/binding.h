// The way in from Python. Tensors are read through their own methods, so nothing links to torch.
//
// A kernel is `void kernel(Arguments&)`. It reads its arguments in order, and then does its work
// inside `arguments.run`. Python passes the number of threads first, and gets back the most bytes
// of scratch memory that were held at once.
#pragma once

#include <Python.h>

#include <memory>
#include <stdexcept>
#include <vector>

#include "call.h"
#include "view.h"

namespace ddn {

class Arguments {
 public:
  Arguments(PyObject* const* values, Index count) : values_(values), count_(count) {
    threads_ = int(integer());
  }

  double number() { return checked(PyFloat_AsDouble(next())); }
  Index integer() { return checked(PyLong_AsSsize_t(next())); }
  bool flag() { return checked(PyObject_IsTrue(next())) != 0; }

  // Whether the next argument, a tensor, holds float64. It is left to be read.
  bool next_is_double() {
    const bool wide = element_size(next()) == sizeof(double);
    --position_;
    return wide;
  }

  // A tensor on the CPU with up to three axes, or None for an empty view.
  template <class T>
  View<T> tensor() {
    PyObject* tensor = next();
    View<T> view;
    if (tensor == Py_None) return view;
    static PyObject *const DATA_PTR = PyUnicode_InternFromString("data_ptr"),
                           *const SIZE = PyUnicode_InternFromString("size"),
                           *const STRIDE = PyUnicode_InternFromString("stride");
    if constexpr (std::is_const_v<T>) {  // the memory of a lazily negated view has the other sign
      static PyObject* const RESOLVE_NEG = PyUnicode_InternFromString("resolve_neg");
      tensor = held_.emplace_back(method(tensor, RESOLVE_NEG)).get();
    }
    const Owned size = method(tensor, SIZE), stride = method(tensor, STRIDE);
    const Index axes = checked(PyTuple_Size(size.get()));
    if (axes > 3 || element_size(tensor) != sizeof(T)) refuse("a tensor of another type or rank");
    for (Index axis = 0; axis < axes; ++axis) {
      view.size[axis] = checked(PyLong_AsSsize_t(PyTuple_GetItem(size.get(), axis)));
      view.stride[axis] = checked(PyLong_AsSsize_t(PyTuple_GetItem(stride.get(), axis)));
    }
    view.data = static_cast<T*>(PyLong_AsVoidPtr(method(tensor, DATA_PTR).get()));
    const Index entries = view.size[0] * view.size[1] * view.size[2];
    if (!view.data && entries > 0) refuse("a tensor with no memory");
    return view;
  }

  // Runs `work()` while other Python threads go on.
  template <class Work>
  void run(Work work) {
    if (position_ != count_) refuse("too many arguments");
    Unlocked unlocked;
    Call call(threads_, [&] { return unlocked.check_signals(); });
    Working working(call);
    work();
    call.poll();
    peak_scratch_ = call.peak_scratch();
  }

  template <void (*kernel)(Arguments&)>
  static PyObject* enter(PyObject*, PyObject* const* values, Py_ssize_t count) {
    try {
      Arguments arguments(values, count);
      kernel(arguments);
      return PyLong_FromSsize_t(arguments.peak_scratch_);
    } catch (const std::bad_alloc&) {
      PyErr_SetString(PyExc_MemoryError, "a kernel ran out of scratch memory");
    } catch (const std::exception& error) {
      PyErr_SetString(PyExc_RuntimeError, error.what());
    } catch (const Stopped&) {
      // Python holds the exception already, unless another thread's allocation failed first.
      if (!PyErr_Occurred()) PyErr_NoMemory();
    }
    return nullptr;
  }

 private:
  using Owned = std::unique_ptr<PyObject, void (*)(PyObject*)>;

  struct Unlocked {
    PyThreadState* state = PyEval_SaveThread();
    ~Unlocked() { PyEval_RestoreThread(state); }

    bool check_signals() {
      PyEval_RestoreThread(state);
      const bool raised = PyErr_CheckSignals() != 0;
      state = PyEval_SaveThread();
      return raised;
    }
  };

  [[noreturn]] static void refuse(const char* what) {
    PyErr_Format(PyExc_TypeError, "a kernel was given %s", what);
    throw Stopped{};
  }

  template <class T>
  static T checked(T value) {
    if (value == T(-1) && PyErr_Occurred()) throw Stopped{};
    return value;
  }

  static Owned method(PyObject* object, PyObject* name) {
    Owned result(PyObject_CallMethodObjArgs(object, name, nullptr), Py_DecRef);
    if (!result) throw Stopped{};
    return result;
  }

  static std::size_t element_size(PyObject* tensor) {
    static PyObject* const NAME = PyUnicode_InternFromString("element_size");
    return std::size_t(checked(PyLong_AsSsize_t(method(tensor, NAME).get())));
  }

  PyObject* next() {
    if (position_ == count_) refuse("too few arguments");
    return values_[position_++];
  }

  std::vector<Owned> held_;
  PyObject* const* values_;
  Index count_, position_ = 0, peak_scratch_ = 0;
  int threads_;
};

template <void (*kernel)(Arguments&)>
PyMethodDef exported(const char* name) {
  const auto function = reinterpret_cast<void (*)()>(&Arguments::enter<kernel>);
  return {name, reinterpret_cast<PyCFunction>(function), METH_FASTCALL, nullptr};
}

}  // namespace ddn

// Defines the module, given `ddn::exported<kernel>("name")` for each kernel. DDN_INIT is a flag.
#define DDN_MODULE(...)                                                           \
  PyMODINIT_FUNC DDN_INIT() {                                                     \
    static PyMethodDef methods[] = {__VA_ARGS__, {nullptr, nullptr, 0, nullptr}}; \
    static PyModuleDef module = {PyModuleDef_HEAD_INIT,                           \
                                 "kernels",                                       \
                                 nullptr,                                         \
                                 0,                                               \
                                 methods,                                         \
                                 nullptr,                                         \
                                 nullptr,                                         \
                                 nullptr,                                         \
                                 nullptr};                                        \
    return PyModule_Create(&module);                                              \
  }
