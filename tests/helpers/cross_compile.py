"""Print, as JSON, the assembly of one coordinate update for each machine that LLVM knows."""

import json

import numba
import numpy as np
from llvmlite import binding

from sklearn_csc._convolutional.working_set.kernels import patches
from sklearn_csc._convolutional.working_set.sparse_model import SparseModel


@numba.njit(_nrt=False, no_cfunc_wrapper=True)
def update(buffer, atoms):
    patches.place(buffer, 0, atoms, 0, patches.dot(buffer, 0, atoms, 0, None))


def assemblies():
    signal, atom = np.ones((1, 1, 9, 9), np.float32), np.ones((1, 1, 5, 5), np.float32)
    model = SparseModel(signal, atom, "full")
    update(model.residuals[0], model.packed)
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    for name, cpu in [("x86_64", "haswell"), ("aarch64", "generic")]:
        triple = f"{name}-unknown-linux-gnu"
        try:
            target = binding.Target.from_triple(triple)
        except RuntimeError:
            continue
        machine = target.create_target_machine(cpu=cpu, codemodel="default")
        module = binding.parse_assembly(update.inspect_llvm(update.signatures[0]))
        module.triple, module.data_layout = triple, str(machine.target_data)
        yield name, machine.emit_assembly(module)


if __name__ == "__main__":
    print(json.dumps(dict(assemblies())))
