"""Names the machine that a benchmark ran on, since times and their ratios depend on its CPU."""

import platform
import re
from importlib.metadata import version
from pathlib import Path

from llvmlite import binding


def has_avx512() -> bool:
    """Say whether this CPU has AVX-512."""
    return bool(binding.get_host_cpu_features().get("avx512f"))


def describe_machine() -> str:
    """Return one line with the CPU's model, and the versions that matter to speed."""
    source = Path("/proc/cpuinfo")
    text = source.read_text() if source.exists() else ""
    found = dict(re.findall(r"^(model name|cpu family|model)\s*: (.*)$", text, re.MULTILINE))
    name = found.pop("model name", platform.processor() or platform.machine())
    # A virtual machine may give only the brand, so the numbers and LLVM's name go with it.
    details = [f"{key} {value}" for key, value in found.items()]
    details += [binding.get_host_cpu_name(), "AVX-512" if has_avx512() else "no AVX-512"]
    return (
        f"{name} ({', '.join(details)}), {platform.system()}, Python {platform.python_version()}, "
        f"NumPy {version('numpy')}, numba {version('numba')}"
    )
