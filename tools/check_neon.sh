#!/usr/bin/env bash
# Cross-compile the kernels for 64-bit ARM, and check under qemu that the NEON path and the scalar
# baseline give this machine's answers. Arguments go to pytest, which then also runs on the NEON path.
#
# Needs Debian 12 on x86-64 with gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user, and a
# Python 3.11 that has crosstally[test], Cython and setuptools. Everything it fetches stays in build/arm.
set -euo pipefail
cd "$(dirname "$0")/.."
arm=$PWD/build/arm

if [ ! -e "$arm/ready" ]; then
  mkdir -p "$arm"/apt/{lists,archives}/partial "$arm/root"
  : > "$arm/apt/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User=root
       -o Dir::State="$arm/apt" -o Dir::State::status="$arm/apt/status" -o Dir::Cache="$arm/apt")
  "${apt[@]}" update
  "${apt[@]}" install -y --download-only --no-install-recommends python3.11 libpython3.11-dev libstdc++6
  for package in "$arm"/apt/archives/*.deb; do dpkg-deb -x "$package" "$arm/root"; done
  python -m pip install -q --no-compile --target "$arm/site" --only-binary :all: --python-version 3.11 \
    --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
    numpy scipy pandas formulaic narwhals threadpoolctl lazy-loader pytest hypothesis
  touch "$arm/ready"
fi

_PYTHON_HOST_PLATFORM=linux-aarch64 SETUPTOOLS_EXT_SUFFIX=.cpython-311-aarch64-linux-gnu.so \
  CC=aarch64-linux-gnu-gcc LDSHARED="aarch64-linux-gnu-gcc -shared" \
  CFLAGS="-I$arm/root/usr/include/python3.11 -idirafter $arm/root/usr/include" \
  python setup.py -q build --build-lib "$arm/lib" --build-temp "$arm/objects"

emulate() {
  CROSSTALLY_SIMD=$1 PYTHONPATH=$arm/lib:$arm/site OPENBLAS_NUM_THREADS=1 \
    qemu-aarch64 -cpu cortex-a72 -L "$arm/root" "$arm/root/usr/bin/python3.11" "${@:2}"
}

CROSSTALLY_SIMD=baseline python -m tests.tour write "$arm/answers.pickle"
emulate baseline -m tests.tour compare "$arm/answers.pickle"
emulate neon -m tests.tour compare "$arm/answers.pickle"
emulate neon -m pytest -q -p no:cacheprovider -m "not subprocess" "${@:-tests/core/test_vector_functions.py}"
