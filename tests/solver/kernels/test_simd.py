"""Blocks take the processor's own width, and give the same sums in narrower registers."""

import os
import platform
import subprocess
import sys

import llvmlite.binding as llvm
import numba
import pytest

from rmfnl.solver.kernels.simd import address, fold, load_block, total

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="It names x86 processors.")


def dot(left, right):
    return total(fold(load_block(address(left), 0) * load_block(address(right), 0)))


@pytest.mark.parametrize(
    ("processor", "register"), [("znver4", "zmm"), ("skylake-avx512", "zmm"), ("haswell", "ymm")]
)
def test_a_block_fills_the_widest_registers(processor, register):
    compiled = numba.njit("float32(float32[::1], float32[::1])")(dot)
    module = llvm.parse_assembly(compiled.inspect_llvm(compiled.signatures[0]))
    assembly = llvm.Target.from_default_triple().create_target_machine(processor).emit_assembly(module)
    assert any("mulps" in line and register in line for line in assembly.splitlines())


def test_the_variational_kernel_is_right_in_four_lanes_as_neon_has(tmp_path):
    narrow = {"NUMBA_CPU_NAME": "nehalem", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    check = "from tests.solver.variational.test_descent import *\n"
    check += "test_a_half_step_solves_each_rows_normal_equations(30, True)"
    subprocess.run([sys.executable, "-c", check], env=os.environ | narrow, check=True)
