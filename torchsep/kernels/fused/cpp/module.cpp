// The door: it checks every array against the kernel's signature, then runs the kernel without the GIL.
#include <Python.h>

#include <deque>
#include <string>

#include "call.hpp"

namespace torchsep {

using InstructionSet = std::pair<std::string, const Kernels& (*)()>;
namespace portable {
const Kernels& kernels();
}
namespace portable16 {
const Kernels& kernels();
}
namespace avx2 {
const Kernels& kernels();
}
namespace avx512 {
const Kernels& kernels();
}

namespace {

// Those that this CPU can run, fastest first.
const std::vector<InstructionSet>& instruction_sets() {
    static const auto sets = [] {
        std::vector<InstructionSet> found;
#if defined(__x86_64__)
        const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
        if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
            found.emplace_back("avx512", avx512::kernels);
        }
        if (avx2) found.emplace_back("avx2", avx2::kernels);
#endif
        found.emplace_back("portable", portable::kernels);
#if defined(TORCHSEP_TEST_LANES)
        found.emplace_back("portable16", portable16::kernels);
#endif
        return found;
    }();
    return sets;
}

template <class Real>
const Kernel<Real>& find(const std::string& set, const std::string& name) {
    for (const auto& [set_name, kernels] : instruction_sets()) {
        if (set_name != set) continue;
        for (const auto& kernel : std::get<std::vector<Kernel<Real>>>(kernels())) {
            if (name == kernel.name) return kernel;
        }
    }
    throw std::invalid_argument("there is no such kernel for " + set + " on this CPU");
}

struct PythonError {};

struct View {
    Py_buffer buffer;

    View(PyObject* array, bool written) {
        if (PyObject_GetBuffer(array, &buffer, written ? PyBUF_RECORDS : PyBUF_RECORDS_RO)) throw PythonError{};
    }
    View(const View&) = delete;
    ~View() { PyBuffer_Release(&buffer); }
};

template <class Real>
ArrayOf<Real> checked(const Py_buffer& view, const std::string& axes, bool written, CallOf<Real>& call) {
    constexpr bool single = std::is_same_v<Real, float>;
    require(view.format && std::strcmp(view.format, single ? "f" : "d") == 0,
            single ? "must be float32" : "must be float64");
    require(view.ndim == static_cast<int>(axes.size()), "has the wrong number of axes");
    require(PyBuffer_IsContiguous(&view, 'C'), "must be contiguous");
    require(reinterpret_cast<std::uintptr_t>(view.buf) % sizeof(Real) == 0, "must be aligned");
    require(view.len > 0, "must not be empty");
    const bool shared = !written && axes[0] == 'b' && view.shape[0] == 1;
    for (int axis = shared; axis < view.ndim; ++axis) {
        Index fixed = axes[axis] - '0';
        Index& size = fixed <= 9 ? fixed : call.sizes[axes[axis] - 'a'];
        require(size == 0 || size == view.shape[axis], "has the wrong shape");
        size = view.shape[axis];
    }
    return {static_cast<Real*>(view.buf), shared ? 0 : view.len / view.itemsize / view.shape[0]};
}

template <class Real>
void bind(const Kernel<Real>& kernel, PyObject* arguments, CallOf<Real>& call, std::deque<View>& views) {
    Py_ssize_t place = 0;
    for (const char* rest = kernel.signature; *rest; ++place) {
        const std::string word(rest, std::strcspn(rest, " "));
        rest += word.size() + (rest[word.size()] == ' ');
        require(place < PyTuple_Size(arguments), "there are too few arguments");
        PyObject* value = PyTuple_GetItem(arguments, place);
        const size_t open = word.find('['), close = word.find(']');
        if (open == std::string::npos) {
            call.numbers.push_back(PyFloat_AsDouble(value));
            if (PyErr_Occurred()) throw PythonError{};
        } else if (value == Py_None && word.back() == '?') {
            call.arrays.emplace_back();
        } else {
            const Py_buffer& view = views.emplace_back(value, word[0] == '>').buffer;
            try {
                call.arrays.push_back(checked(view, word.substr(open + 1, close - open - 1), word[0] == '>', call));
            } catch (const std::invalid_argument& error) {
                throw std::invalid_argument(word + " " + error.what());
            }
        }
    }
    require(place == PyTuple_Size(arguments), "there are too many arguments");
}

struct WithoutGil {
    PyThreadState* state = PyEval_SaveThread();
    ~WithoutGil() { PyEval_RestoreThread(state); }
};

template <class Real>
PyObject* run(PyObject*, PyObject* given) {
    const char *name, *set;
    PyObject* arguments;
    CallOf<Real> call;
    if (!PyArg_ParseTuple(given, "ssiO!", &name, &set, &call.threads, &PyTuple_Type, &arguments)) return nullptr;
    try {
        std::deque<View> views;
        const Kernel<Real>& kernel = find<Real>(set, name);
        bind(kernel, arguments, call, views);
        const WithoutGil released;
        kernel.run(call);
    } catch (const PythonError&) {
        return nullptr;
    } catch (const std::bad_alloc&) {
        return PyErr_NoMemory();
    } catch (const std::exception& error) {
        return PyErr_Format(PyExc_ValueError, "%s: %s", name, error.what());
    }
    Py_RETURN_NONE;
}

PyObject* list_sets(PyObject*, PyObject*) {
    std::string names;
    for (const auto& set : instruction_sets()) names += set.first + " ";
    return PyUnicode_FromString(names.c_str());
}

PyObject* end_threads(PyObject*, PyObject*) {
    {
        const WithoutGil released;
        dismiss_helpers();
    }
    Py_RETURN_NONE;
}

PyMethodDef METHODS[] = {
    {"run", run<float>, METH_VARARGS, "run(kernel, instruction set, threads, arguments)"},
    {"run_float64", run<double>, METH_VARARGS, "The same for the kernels that have a form in float64."},
    {"instruction_sets", list_sets, METH_NOARGS, "Those that this CPU can run, fastest first, between spaces."},
    {"end_threads", end_threads, METH_NOARGS, "Those that help the kernels. The next kernel starts them again."},
    {nullptr, nullptr, 0, nullptr},
};
PyModuleDef MODULE = {
    PyModuleDef_HEAD_INIT, "_native", "Fused kernels.", 0, METHODS, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace torchsep

PyMODINIT_FUNC PyInit__native() { return PyModule_Create(&torchsep::MODULE); }
