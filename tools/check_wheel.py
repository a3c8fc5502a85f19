"""Check that a Linux wheel is manylinux, and holds every vector path, the stubs and the data."""

import sys
import zipfile
from pathlib import Path, PurePosixPath

wheel = Path(sys.argv[1])
files = [PurePosixPath(name) for name in zipfile.ZipFile(wheel).namelist()]
source = Path(__file__).parents[1] / "src"


def modules(folder):
    return {f.name.split(".")[0] for f in files if f.suffix == ".so" and f.parent.name == folder}


paths = ["baseline", "avx2", "avx512"] if "x86_64" in wheel.name else ["baseline", "neon"]
kernels = {path.stem for path in source.glob("crosstally/_kernels/*/*.pyx")}
wanted = [
    path for pattern in ("*.py", "*.pyi", "*.csv", "py.typed") for path in source.glob(f"crosstally/**/{pattern}")
]

faults = [] if "manylinux" in wheel.name else ["it is not a manylinux wheel"]
faults += [] if kernels else ["no kernel sources were found to check it against"]
faults += [f"{path} lacks {sorted(lost)}" for path in paths if (lost := kernels - modules("_kernels") - modules(path))]
faults += [f"{name} has no stub" for name in kernels if PurePosixPath(f"crosstally/_kernels/{name}.pyi") not in files]
faults += [f"{path.name} is missing" for path in wanted if PurePosixPath(path.relative_to(source)) not in files]
if faults:
    sys.exit(f"{wheel.name}: {'; '.join(faults)}")
print(f"{wheel.name}: {wheel.stat().st_size / 1e6:.1f} MB, {len(kernels)} kernels, paths {', '.join(paths)}")
