"""The bytes of registers that the fused kernels spill, when they are compiled for CUDA.

That takes minutes, so ``spills.json`` keeps what was found, with a digest of all that it depends
on. The tests compile again unless the digest matches. To renew the record:

python -m tests.kernels.spills
"""

import ast
import hashlib
import importlib.metadata
import json
import re
import subprocess
import tempfile
from pathlib import Path

import warp as wp

from torchtvf._backends.variants import variant_for
from torchtvf._backends.warp import kernels, runtime

SOURCE, RECORD = Path(kernels.__file__).parent, Path(__file__).with_suffix(".json")
MODULES, ARCHITECTURES = ("forward", "backward", "geometry"), (75, 80, 90)
KINDS = ("flat", 9), ("flat", 512), ("spd", 3), ("spd", 8), ("sphere", 8), ("sphere", 384)
VARIANTS = [variant_for(*kind) for kind in KINDS]


def digest():
    """Comments and layout do not count."""
    code = [ast.unparse(ast.parse(path.read_text("utf-8"))) for path in sorted(SOURCE.glob("*.py"))]
    text = repr([code, runtime.OPTIONS, ARCHITECTURES, wp.__version__])
    return hashlib.sha256(text.encode()).hexdigest()


def recorded(variant, name):
    record = json.loads(RECORD.read_text())
    return record.get(f"{variant} {name}") if record["digest"] == digest() else None


def measure(variant, name):
    """For each architecture, the largest stack of the module's kernels."""
    files = importlib.metadata.files("nvidia-cuda-cuobjdump")
    cuobjdump = next(file.locate() for file in files if file.stem == "cuobjdump")
    module, found = runtime.kernels(variant, name), {}
    for arch in ARCHITECTURES:
        with tempfile.TemporaryDirectory() as folder, runtime.quiet():
            [cubin] = wp.compile_aot_module(module, arch=[arch], module_dir=folder, use_ptx=False)
            usage = subprocess.check_output([cuobjdump, "-res-usage", cubin], text=True)
        stacks = [int(size) for size in re.findall(r"STACK:(\d+)", usage)]
        assert len(stacks) == sum(isinstance(x, wp.Kernel) for x in vars(module).values()), usage
        found[f"sm_{arch}"] = max(stacks)
    return found


if __name__ == "__main__":
    record = {"digest": digest()}
    for variant in VARIANTS:
        for name in MODULES:
            record[f"{variant} {name}"] = measure(variant, name)
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
