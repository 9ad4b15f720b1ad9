#!/bin/bash
# The steps that fill the image, shared by the Dockerfile and apptainer.def:
#   install.sh STEP ...
# `dependencies`, `apex` and `package` build /opt/venv. `system` adds what it needs to run.
set -euo pipefail
here="$(cd "$(dirname "$0")" && pwd)"
export PATH="/opt/venv/bin:$PATH" PIP_NO_CACHE_DIR=1 DEBIAN_FRONTEND=noninteractive

# Ubuntu's archive keeps only the newest version of a package, so pins there would break.
apt_install() {
    apt-get update
    apt-get install -y --no-install-recommends ca-certificates "$@"
    rm -rf /var/lib/apt/lists/*
}

dependencies() {
    apt_install git python3-dev python3-venv
    python3 -m venv /opt/venv
    # PyPI's build of torch has no sm_70 kernels. The CUDA 12.6 build has, up to torch 2.14.
    pip install --index-url https://download.pytorch.org/whl/cu126 \
        torch==2.14.1+cu126 torchvision==0.29.1+cu126
    pip install -r "$here/requirements.txt"
}

apex() {
    if [[ "${WITH_APEX:-0}" == 1 ]]; then
        git clone --depth 1 --branch "$APEX_REF" https://github.com/NVIDIA/apex.git /opt/apex
        TORCH_CUDA_ARCH_LIST="7.0;8.0" pip install --no-build-isolation \
            --config-settings "--build-option=--cpp_ext --cuda_ext" /opt/apex
    fi
}

package() {
    pip install --no-deps "$here/.."
    pip check
    python "$here/check_architectures.py" --apex "${WITH_APEX:-0}" sm_70 sm_80
}

system() {
    # The compiler and the headers are for --deq.compile. MLflow asks git about the code.
    apt_install g++ git python3 python3-dev
}

for step in "$@"; do
    "$step"
done
